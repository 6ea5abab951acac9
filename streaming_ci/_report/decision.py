"""From the comparisons to a leader, its contenders and, once it is proved, a winner."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._accumulator import Accumulator, PairIndex
from .._base.arrays import Floats, Mask
from .._design import Design
from .._intervals import (
    Comparison,
    corrected_alpha,
    decisive_interval,
    final_interval,
    pair_sequence,
    verdict_of,
)
from .document import Decision

REVERSED = "difference_reversed"


@dataclass(frozen=True)
class Standings:
    """How the arms stand against each other. The decision and the race both follow from it."""

    design: Design
    step: int
    # How much better each row's arm is than each column's: the estimate (NaN if there is none),
    # and the least by the corrected interval (-inf if there is none).
    estimates: Floats
    least: Floats
    has_every_pair: bool
    by_overlap: bool  # and not as policies, as in a contextual experiment
    eligible: Mask  # has breached no guardrail
    unproved: Mask  # has a guardrail that is still unknown
    blocked_by: list[str]

    @classmethod
    def of(cls, state: Accumulator, blocked_by: set[str], guarded: list[Comparison]) -> Self | None:
        """`guarded` holds the comparisons of the metrics that have a guardrail."""
        design, pairs = state.design, state.compared
        if pairs is None:
            return None
        statuses = {(row.arm, row.guardrail) for row in guarded}
        breached, unproved = (
            np.array([(str(arm), status) in statuses for arm in design.arms])
            for status in ("breached", "unknown")
        )
        kinds = pairs.has_every_pair, state.pairs is not None
        found = cls(design, state.step, *_gains(state, pairs), *kinds, ~breached, unproved, [])
        reverses = state.done and _reverses(state, pairs, found.leader)
        return replace(
            found, blocked_by=sorted(blocked_by | {REVERSED} if reverses else blocked_by)
        )

    @cached_property
    def contenders(self) -> Mask:
        standing: Mask = self.eligible & ~(self.least[self.eligible] > 0.0).any(axis=0)
        # Each pair has its own weights, so changing differences could in principle beat every arm.
        return standing if standing.any() else self.eligible

    @cached_property
    def leader(self) -> int | None:
        known = ~np.isnan(self.estimates)
        # Through the baseline alone, estimates carry its noise, so a proved gain goes first.
        proved = np.maximum(self.least[:, self.design.position(self.design.baseline)], 0.0)
        proved *= not self.has_every_pair

        def rank(arm: int) -> tuple[float, float]:
            margins = self.estimates[arm, known[arm] & self.eligible]
            return proved[arm], margins.min() if len(margins) else -math.inf

        compared = np.flatnonzero(self.contenders & known.any(axis=1)).tolist()
        return max(compared, key=rank, default=None)

    def decision(self) -> Decision:
        labels, leader = list(map(str, self.design.arms)), self.leader
        contenders = [labels[arm] for arm in np.flatnonzero(self.contenders)]
        if leader is None:
            return Decision(None, contenders, None, None, self.blocked_by)
        rivals = self.contenders & (np.arange(len(labels)) != leader)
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


def _reverses(state: Accumulator, pairs: PairIndex, leader: int | None) -> bool:
    """Whether, for one of the leader's pairs, the final and anytime intervals prove opposites."""
    design, alpha = state.design, corrected_alpha(state.design)
    for arms in pairs.columns:
        if leader in arms and (pair := state.pair(*arms)):
            both = final_interval(pair, state.pool(), alpha), pair_sequence(state, pair, alpha)
            if {verdict_of(design, each) for each in both} == {"ahead", "behind"}:
                return True
    return False


def _gains(state: Accumulator, pairs: PairIndex) -> tuple[Floats, Floats]:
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
        np.fill_diagonal(least, -np.inf)
    return (estimates, least) if design.goal == "maximize" else (estimates.T, least.T)
