"""From the comparisons to a leader, its contenders and, once it is proved, a winner."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._base.arrays import Floats, Mask
from .._base.times import now
from .._design import Design, follows
from .._intervals import corrected_alpha
from .._metrics import MetricSums
from .._state import Accumulator
from .counts import UnitCounts
from .guardrails import guardrail_statuses


@dataclass(frozen=True, slots=True)
class Decision:
    """What to ship. `winner` is the one field that a program needs to read to stop."""

    leader: str | None
    contenders: list[str]
    max_loss: float | None
    winner: str | None
    blocked_by: list[str]


@dataclass(frozen=True)
class Standings:
    """How the arms stand against each other. The decision and the race both follow from it.

    Arms are on the last axes. Where there are earlier ones, as in a plan, each entry is one
    experiment, and `leader`, `winner` and `decision` do not apply.
    """

    design: Design
    step: int
    # How much better each row's arm is than each column's: the estimate (NaN if there is none),
    # and the least by the corrected interval (-inf if there is none).
    estimates: Floats
    least: Floats
    eligible: Mask  # has breached no guardrail
    unproved: Mask  # has a guardrail that is still unknown
    has_every_pair: bool = True
    by_overlap: bool = True  # and not as policies, as in a contextual experiment
    split: Floats | None = None  # the shares that are fixed, where there is no race
    blocked_by: list[str] = field(default_factory=list)

    @property
    def baseline(self) -> int:
        return self.design.position(self.design.baseline)

    @cached_property
    def contenders(self) -> Mask:
        is_beaten = ((self.least > 0.0) & self.eligible[..., :, None]).any(axis=-2)
        standing = self.eligible & ~is_beaten
        # Each pair has its own weights, so changing differences could in principle beat every arm.
        return np.where(standing.any(axis=-1, keepdims=True), standing, self.eligible)

    @cached_property
    def is_leader(self) -> Mask:
        """True for the first contender with the best worst margin, if any has been compared."""
        known = ~np.isnan(self.estimates)
        candidates = self.contenders & known.any(axis=-1)
        if not self.has_every_pair:
            # Through the baseline alone, estimates carry its noise, so a proved gain goes first.
            candidates = _best_of(candidates, np.maximum(self.least[..., self.baseline], 0.0))
        is_rival = known & self.eligible[..., None, :]
        margins = np.where(is_rival, self.estimates, np.inf).min(axis=-1)
        candidates = _best_of(candidates, np.where(is_rival.any(axis=-1), margins, -np.inf))
        first: Mask = candidates & (candidates.cumsum(axis=-1) == 1)
        return first

    @property
    def leader(self) -> int | None:
        return int(self.is_leader.argmax()) if self.is_leader.any() else None

    @cached_property
    def winner(self) -> int | None:
        return None if self.decision().winner is None else self.leader

    def decision(self) -> Decision:
        labels, leader = list(map(str, self.design.arms)), self.leader
        contenders = [labels[arm] for arm in np.flatnonzero(self.contenders)]
        if leader is None:
            return Decision(None, contenders, None, None, self.blocked_by)
        rivals = self.contenders & ~self.is_leader
        shortfall = -float(self.least[leader, rivals].min(initial=0.0))
        max_loss = abs(shortfall) if math.isfinite(shortfall) else None
        decision = Decision(labels[leader], contenders, max_loss, None, self.blocked_by)
        is_safe = not (self.blocked_by or self.unproved[leader])
        wins = is_safe and is_proved(decision, self.design.tolerance)
        return replace(decision, winner=decision.leader) if wins else decision


def is_proved(decision: Decision, tolerance: float) -> bool:
    """Whether the primary metric's comparisons are enough for the leader to win."""
    loss = decision.max_loss
    return len(decision.contenders) == 1 or (loss is not None and loss <= tolerance)


def unblocked_standings(state: Accumulator, units: UnitCounts | None) -> Standings | None:
    """Rank the arms before any warning is heard. None if the experiment has no comparisons."""
    metric = state.primary
    if metric.compared is None:
        return None
    estimates, least = _gains(metric)
    breached, unknown = guardrail_statuses(state, units)
    return Standings(
        state.design,
        state.step,
        estimates,
        least,
        eligible=~breached,
        unproved=unknown,
        has_every_pair=metric.compared.has_every_pair,
        by_overlap=metric.rewards.pairs is not None,
        split=fixed_split(state),
    )


def fixed_split(state: Accumulator) -> Floats | None:
    """Give today's shares if the traffic follows a split whose floor leaves no room for a race."""
    design = state.design
    if design.split is None or design.floor_decay:
        return None
    if state.step and not follows(state.monitor.last[1], design.split_table).any():
        return None
    period = max(design.split.periods(np.array([now()])).item(), 0)
    shares: Floats = design.split_table[period]
    return shares


def _best_of(candidates: Mask, scores: Floats) -> Mask:
    best = np.where(candidates, scores, -np.inf).max(axis=-1, keepdims=True)
    found: Mask = candidates & (scores == best)
    return found


def _gains(metric: MetricSums) -> tuple[Floats, Floats]:
    """Give the `estimates` and the `least` of the standings."""
    design, size, index = metric.design, len(metric.design.arms), metric.compared
    assert index is not None
    estimates, least = np.full((size, size), np.nan), np.full((size, size), -np.inf)
    pairs = [metric.pair(arm, baseline) for baseline, arm in index.columns]
    intervals = metric.comparer().decisive(pairs, corrected_alpha(design))
    for (baseline, arm), pair, interval in zip(index.columns, pairs, intervals, strict=True):
        if pair is not None:
            estimates[arm, baseline], estimates[baseline, arm] = pair.estimate, -pair.estimate
        if interval.lower is not None and interval.upper is not None:
            least[arm, baseline], least[baseline, arm] = interval.lower, -interval.upper
    if not index.has_every_pair:
        # The K - 1 intervals hold together, so they also bound the pairs between them.
        baseline = design.position(design.baseline)
        estimates[baseline, baseline] = least[baseline, baseline] = 0.0
        estimates = estimates[:, [baseline]] + estimates[[baseline]]
        least = least[:, [baseline]] + least[[baseline]]
        np.fill_diagonal(estimates, np.nan)
        np.fill_diagonal(least, -np.inf)
    return (estimates, least) if design.goal == "maximize" else (estimates.T, least.T)
