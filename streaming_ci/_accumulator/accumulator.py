"""Everything that an experiment remembers of its events."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._base.arrays import Floats
from .._base.limits import check_name, whole_number
from .._base.stored import FORMAT
from .._design import Design, own_rates
from .._events import Columns, Segments
from .adjustment import Adjustment, next_refit
from .block import Block
from .estimators import ESTIMATORS, Contextual
from .pair_index import PairIndex
from .pairs import PairSums
from .policy_sums import PolicySums
from .pooled_rewards import Pool, PooledRewards
from .propensity_monitor import PropensityMonitor
from .ratios import RatioSums
from .reward_totals import RewardTotals
from .saving import Saveable
from .summaries import Pair, Summary

# Rows times steps in a block, chosen so that its arrays stay in the processor's cache.
BLOCK_CELLS = 30_000
# Beyond this, OpenBLAS shares a dot product between threads, which costs more than it saves.
_MOST_STEPS = 10_000
# In a contextual experiment, an arm that comes back into play more often is masked by the unit.
MOST_RETURNS = 10
_WHOLE_SEGMENT = 0.99  # the first events come before every arm has a reward


def _by_step(values: Floats | None, part: slice) -> Any:
    """With the steps on the last axis."""
    if values is None:
        return None
    return np.ascontiguousarray(values[part].transpose(*range(1, values.ndim), 0))


class Accumulator(Saveable):
    """O(K) sums, or O(K²) where arms' scores are correlated. Not safe across threads.

    One that began in format 1 lacks the sums that came later, and keeps the rules that it had.
    It measures the primary metric, and has another like itself for each of the others. That of a
    ratio measures its numerator, and leaves the rest to `ratio`.
    """

    SAVED = ("tally", "estimator", "monitor", "pooled", "pairs", "policies", "adjustment", "ratio")
    _is_interim = False

    def __init__(
        self, design: Design, predicted: bool = False, began_in: int = FORMAT, alone: bool = False
    ) -> None:
        self.design = design
        self.predicted = predicted
        self.step = 0
        self.beyond_horizon = 0
        self.tally = RewardTotals(len(design.arms))
        kind = Contextual if design.contextual else ESTIMATORS[design.estimator]
        count = len(design.covariates) + len(design.own_histories)
        self.adjustment = Adjustment(design, count) if count else None
        self.ratio = RatioSums(design, count, self.tally) if design.primary_metric.ratio else None
        self.is_adjusted = predicted or count > 0
        self.estimator = kind(design, self.is_adjusted)
        self.monitor = PropensityMonitor(design)
        self.began_in = began_in
        self.pooled = PooledRewards() if began_in > 1 and self.ratio is None else None
        by_overlap = began_in > 1 and design.takes("comparisons") and not design.contextual
        pairs = PairSums(design, of_ratio=self.ratio is not None) if by_overlap else None
        self.pairs = self.estimator.pairs = pairs
        self.segments = Segments()
        self._begin(chosen_only=False)
        self.began_with = len(design.arms)
        self.others = {
            name: Accumulator(design.of(name), alone=True)
            for name in design.metrics
            if name != design.primary and not alone
        }
        self._pool: tuple[int, Pool | None] = 0, None

    def _begin(self, chosen_only: bool) -> None:
        """The first event tells whether the log has only the chosen arm's probability."""
        design, self.chosen_only = self.design, chosen_only
        lagged = design.contextual or (chosen_only and design.may_compare and self.began_in > 1)
        wanted = lagged or design.policies or design.segments
        self.policies = self.estimator.policies = (
            PolicySums(design, chosen_only) if wanted else None
        )
        compared = self.policies if lagged else self.pairs
        self.compared: PairIndex | None = None if compared is None else compared.index

    def fold(self, events: Columns) -> None:
        """Take in valid events. Only a user's own rate can fail, and it does before any change."""
        design, states = self.design, (self, *self.others.values())
        arms, rewards, propensities, predictions, policies, segments, covariates = events.widened(
            len(design.arms)
        )
        if not self.step and design.chosen_suffices and len(arms):
            for state in states:
                state._begin(bool(np.isnan(propensities[0]).any()))
        count, rates, start = min(len(arms), design.horizon - self.step), None, 0
        if callable(design.weights):
            steps = self.step + 1, design.horizon
            rates = own_rates(design.weights, *steps, propensities[:count].T).T
        for state in states:
            state.beyond_horizon += len(arms) - count
        rows = max(len(design.arms), 0 if self.pairs is None else len(self.pairs.index.columns))
        rows = rows if self.policies is None else 3 * len(self.policies.columns)
        length = min(max(BLOCK_CELLS // rows, 32), _MOST_STEPS)
        while start < count:
            room = length if covariates is None else min(length, next_refit(self.step) - self.step)
            part = slice(start, start := min(start + room, count))
            block = Block(
                self.step + 1,
                arms[part],
                rewards[part].T,
                _by_step(propensities, part),
                _by_step(predictions, part),
                _by_step(rates, part),
                _by_step(policies, part),
                None if segments is None else segments[part],
                _by_step(covariates, part),
            )
            (self._fold_metrics if design.metrics else self._fold_block)(block)

    def of(self, metric: str | None) -> "Accumulator":
        """The sums of that metric, by default the primary one."""
        if metric is None or metric == self.design.primary:
            return self
        return self.others[self.design.metric(metric).name]

    def restarted(self, predicted: bool) -> "Accumulator":
        """One with no events yet, like this one, for events with or without predictions."""
        state = Accumulator(self.design, predicted, self.began_in)
        state.began_with, state.segments = self.began_with, self.segments
        return state

    def changed(self, **settings: Any) -> "Accumulator":
        """With settings that leave its sums valid. Added arms have had probability 0 so far."""
        wider = Accumulator(replace(self.design, **settings), self.predicted, self.began_in)
        wider.carry_on(self)
        return wider

    def copy(self) -> "Accumulator":
        """Give an equal state that can be folded into without changing this one."""
        return self.changed()

    def carry_on(self, earlier: Self) -> None:
        self._begin(earlier.chosen_only)
        super().carry_on(earlier)
        self.step, self.beyond_horizon = earlier.step, earlier.beyond_horizon
        self.began_with, self.segments = earlier.began_with, earlier.segments
        for name, state in self.others.items():
            state.carry_on(earlier.others[name])

    def _fold_metrics(self, block: Block) -> None:
        design = self.design
        rewards, shared = list(design.rewards), len(design.covariates)
        for name, metric in design.metrics.items():
            state, parts = self.of(name), list(map(rewards.index, metric.ratio or [name]))
            histories = (shared + design.histories.index(it) for it in state.design.own_histories)
            state._fold_block(block.of_metric(parts, [*range(shared), *histories], state is self))

    def _fold_block(self, block: Block) -> None:
        past = self.tally.fold(block)
        if self.adjustment is not None:
            past = self.adjustment.fold(block, past)
        if self.ratio is not None:
            past = self.ratio.fold(block, past)
        self.estimator.fold(block, past)
        if self.policies is not None:
            self.policies.fold(block, past)
        self.monitor.fold(block)
        if self.pooled is not None:
            self.pooled.fold(block)
        self.step += len(block.arms)

    @property
    def done(self) -> bool:
        return self.step == self.design.horizon and not self._is_interim

    def as_interim(self) -> "Accumulator":
        """A view for reading, in which the horizon does not count as reached."""
        view = copy.copy(self)
        view._is_interim = True
        view.others = {name: state.as_interim() for name, state in self.others.items()}
        return view

    def summary(self, arm: int) -> Summary | None:
        own = self.estimator.summary(arm, self.tally) if self.supports(arm) else None
        return own if self.ratio is None else self.ratio.summary(arm, own)

    def sample_mean(self, arm: int) -> float | None:
        if self.ratio is not None:
            return self.ratio.sample_ratio(arm)
        return self.tally.mean(arm) if self.tally.pulls.item(arm) else None

    def traffic_saved(self) -> float | None:
        """The share of the rewards' variance that covariates and history have taken out."""
        if self.ratio is not None and self.adjustment is not None:
            left, plain = map(self.ratio.spread, (self.ratio.adjusted, self.ratio.plain))
        elif self.adjustment is not None:
            left, plain = self.adjustment.errors.item(), float(self.tally.surprise_squares.sum())
        else:
            return None
        return 1.0 - left / plain if plain > 0.0 else None

    def supports(self, policy: int | str) -> bool:
        """False if, for some units, the log has nothing to say of this arm or named policy.

        An arm that is out of play for a while leaves out a period, and not a kind of unit.
        """
        if isinstance(policy, str):
            assert self.policies is not None
            return not self.policies.agreement.item(2, self.design.policies.index(policy))
        return policy < 0 or self.monitor.returns.item(policy) <= MOST_RETURNS

    def pool(self) -> Pool | None:
        if self.pooled is not None and self._pool[0] != self.step:  # every row of a report asks
            errors = None if self.adjustment is None else self.adjustment.errors.item()
            self._pool = self.step, self.pooled.pool(self.tally, self.predicted, errors)
        return self._pool[1]

    def pair(self, arm: int, baseline: int) -> Pair | None:
        if self.ratio is not None:
            assert self.pairs is not None
            return self.ratio.pair(arm, baseline, self.pairs)
        if self.pairs is not None:
            return self.pairs.pair(arm, baseline, self.tally.origins)
        return None if self.compared is None else self.policy_pair(arm, baseline)

    def policy_pair(self, policy: int | str, other: int, segment: int | None = None) -> Pair | None:
        assert self.policies is not None
        supported = self.supports(policy) and self.supports(other)
        if segment is not None and not supported:  # it may be masked only in the other segments
            supported = self.policies.share_in_play(policy, other, segment) >= _WHOLE_SEGMENT
        return self.policies.pair(policy, other, self.step, segment) if supported else None

    def save(self) -> dict[str, Any]:
        plain = "step", "beyond_horizon", "predicted", "began_in", "began_with", "chosen_only"
        others = {name: state.save() for name, state in self.others.items()}
        return (
            {name: getattr(self, name) for name in plain}
            | super().save()
            | {"segments": list(self.segments.numbers), "others": others}
        )

    @classmethod
    def restore(cls, design: Design, saved: dict[str, Any], version: int) -> Self:
        if version == 1:
            saved = {**saved, "began_in": 1, "began_with": len(design.arms)}
            saved |= {"chosen_only": False, "segments": []}
        began_in = whole_number("began_in", saved["began_in"], 1, version)
        state = cls(design, bool(saved["predicted"]), began_in)
        state.load(saved)
        return state

    def load(self, saved: dict[str, Any]) -> None:
        self._begin(bool(saved["chosen_only"]))
        self.segments = Segments(check_name("a segment", each) for each in saved["segments"])
        super().load(saved)
        self.step = whole_number("step", saved["step"], 0, self.design.horizon)
        self.beyond_horizon = whole_number("beyond_horizon", saved["beyond_horizon"], 0, 2**63)
        self.began_with = whole_number("began_with", saved["began_with"], 2, len(self.design.arms))
        if self.tally.pulls.sum() != self.step:
            raise ValueError("the arms' pulls do not add up to the step")
        for name, state in self.others.items():
            state.load(saved["others"][name])
            if state.step != self.step:
                raise ValueError("the metrics are not at the same step")
