"""From the comparisons to a leader, its contenders and, once it is proved, a winner."""

import math
from dataclasses import replace

import numpy as np

from .._accumulator import Accumulator, PairIndex
from .._base.arrays import Floats
from .._intervals import corrected_alpha, decisive_interval
from .document import Decision, MetricRows
from .metric_views import guardrails_of


def decide(state: Accumulator, blocked_by: set[str], metrics: list[MetricRows]) -> Decision | None:
    if state.compared is None:
        return None
    design = state.design
    labels = list(map(str, design.arms))
    estimates, least = _gains(state, state.compared)
    standing = ~(least > 0.0).any(axis=0)
    # Each pair has its own weights, so changing differences could in principle beat every arm.
    contenders = np.flatnonzero(standing) if standing.any() else np.arange(len(labels))
    leader = max_loss = None
    known = ~np.isnan(estimates)
    if compared := [int(arm) for arm in contenders if known[arm].any()]:
        # Through the baseline alone, estimates carry its noise, so a proved gain goes first.
        proved = np.maximum(least[:, design.position(design.baseline)], 0.0)
        proved *= not state.compared.has_every_pair
        leader = max(compared, key=lambda arm: (proved[arm], estimates[arm, known[arm]].min()))
        shortfall = -float(np.delete(least[leader], leader).min())
        max_loss = max(0.0, shortfall) if math.isfinite(shortfall) else None
    name = None if leader is None else labels[leader]
    decision = Decision(
        name, [labels[arm] for arm in contenders], max_loss, None, sorted(blocked_by)
    )
    unsafe = guardrails_of(metrics, name, "breached") + guardrails_of(metrics, name, "unknown")
    wins = is_proved(decision, design.tolerance) and not (blocked_by or unsafe)
    return replace(decision, winner=name) if wins else decision


def is_proved(decision: Decision, tolerance: float) -> bool:
    """Whether the primary metric's comparisons are enough for the leader to win."""
    loss = decision.max_loss
    return len(decision.contenders) == 1 or (loss is not None and loss <= tolerance)


def _gains(state: Accumulator, pairs: PairIndex) -> tuple[Floats, Floats]:
    """How much better each row's arm is than each column's: the estimate, and the least."""
    design, size = state.design, len(state.design.arms)
    estimates, least = np.full((size, size), np.nan), np.full((size, size), -np.inf)
    alpha = corrected_alpha(design)
    for baseline, arm in pairs.columns:
        if pair := state.pair(arm, baseline):
            estimates[arm, baseline], estimates[baseline, arm] = pair.estimate, -pair.estimate
        interval = decisive_interval(state, pair, alpha)
        if interval.lower is not None and interval.upper is not None:
            least[arm, baseline], least[baseline, arm] = interval.lower, -interval.upper
    if not pairs.has_every_pair:
        # The K - 1 intervals hold together, so they also bound the pairs between them.
        baseline = design.position(design.baseline)
        estimates[baseline, baseline] = least[baseline, baseline] = 0.0
        estimates = estimates[:, [baseline]] + estimates[[baseline]]
        least = least[:, [baseline]] + least[[baseline]]
        np.fill_diagonal(estimates, np.nan)
    return (estimates, least) if design.goal == "maximize" else (estimates.T, least.T)
