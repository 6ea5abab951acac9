"""Everything that an experiment remembers of its events."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._accumulator import Block, PropensityMonitor, next_refit
from .._base.arrays import Floats
from .._base.limits import check_name, whole_number
from .._base.stored import FORMAT
from .._design import Design, own_rates
from .._events import Columns, Segments
from .._formats import features_of
from .._metrics import Dispersion, MetricSums, Setup, sums_for
from .._monitors import Monitors, Pulls

# Rows times steps in a block, chosen so that its arrays stay in the processor's cache.
BLOCK_CELLS = 30_000
# Beyond this, OpenBLAS shares a dot product between threads, which costs more than it saves.
_MOST_STEPS = 10_000
_FEWEST_STEPS = 32


class _MetricRows(NamedTuple):
    """Where one metric's numbers are in a block."""

    rewards: list[int]  # a row for each of its parts
    covariates: list[int]


class Accumulator:
    """Holds the sums of each metric, and what the metrics share. Not safe across threads.

    `began_in` is the stored format that the experiment began in, whose features it keeps. One with
    a `dispersion` is of a whole table of counts, and is neither saved nor changed.
    """

    def __init__(
        self,
        design: Design,
        predicted: bool = False,
        began_in: int = FORMAT,
        chosen_only: bool = False,
        dispersion: Dispersion | None = None,
    ) -> None:
        self._dispersion = dispersion
        self.design = design
        self.predicted = predicted
        self.began_in = began_in
        self.began_with = len(design.arms)
        # Over 1 where a file's rows share their unit's draw. It is not saved.
        self.cluster_size = 1.0
        self.step = 0
        self.beyond_horizon = 0
        self.monitor = PropensityMonitor(design)
        self.checks = Monitors(design, features_of(began_in))
        self.segments = Segments()
        self._rows = {name: _rows_of(design, name) for name in design.metrics}
        self._begin(chosen_only)

    def _begin(self, chosen_only: bool) -> None:
        """Make empty sums, for a log that has every probability or only the chosen arm's."""
        design = self.design
        self.chosen_only = chosen_only
        setup = Setup(features_of(self.began_in), self.monitor, chosen_only=chosen_only)
        setup = setup._replace(dispersion=self._dispersion)
        self.primary = sums_for(design, setup._replace(predicted=self.predicted))
        self._others = {
            name: sums_for(design.of(name), setup)
            for name in design.metrics
            if name != design.primary
        }
        # Each metric that a winner rests on once more, as it would be without its covariates.
        self._unadjusted: dict[str | None, MetricSums] = {
            name: sums_for(self.of(name).design.unadjusted(), setup)
            for name in (design.primary, *self._others)
            if setup.features.history_checks and _is_adjusted_and_judged(self.of(name), design)
        }

    def of(self, metric: str | None) -> MetricSums:
        """Give the sums of that metric, by default the primary one."""
        if metric is None or metric == self.design.primary:
            return self.primary
        return self._others[self.design.metric(metric).name]

    @property
    def done(self) -> bool:
        return self.primary.done

    @property
    def pulls(self) -> Pulls:
        """Each arm's pulls beside their probabilities, over the steps that logged them all."""
        monitor = self.monitor
        actual = self.primary.rewards.tally.pulls - monitor.unchecked_pulls
        variance = monitor.pull_variance * self.cluster_size
        return Pulls(actual, monitor.expected_pulls, variance, self.cluster_size)

    def unadjusted(self) -> Self | None:
        """Give it, to read, with no covariate in the primary metric or a guardrail, if any has."""
        if not self._unadjusted:
            return None
        twin = copy.copy(self)
        twin.primary = self._unadjusted.get(self.design.primary, self.primary)
        twin._others = {name: self._unadjusted.get(name, it) for name, it in self._others.items()}
        return twin

    def fold(self, events: Columns) -> None:
        """Take in valid events. Only a user's own rate can fail, and it does before any change."""
        design = self.design
        events = events.widened(len(design.arms))
        if not self.step and design.chosen_suffices and len(events.arms):
            chosen_only = bool(np.isnan(events.propensities[0]).any())
            if chosen_only != self.chosen_only:
                self._begin(chosen_only)
        count = min(len(events.arms), design.horizon - self.step)
        rates = None
        if callable(design.weights):
            propensities = events.propensities[:count].T
            rates = own_rates(design.weights, self.step + 1, design.horizon, propensities).T
        self.beyond_horizon += len(events.arms) - count

        leads, before, last = self.checks.leads, self.step, self.step + count
        notes = () if leads is None else leads.due(before, last)
        for stop in (*notes, last):
            while self.step < stop:
                start = self.step - before
                end = min(start + self._block_length(), stop - before)
                self._fold_block(_block_of(events, rates, slice(start, end), self.step + 1))
                if leads is not None and self.step in notes:
                    leads.note(self.primary)

    def _block_length(self) -> int:
        """Give the most steps that the next block may have."""
        primary, rows = self.primary, len(self.design.arms)
        if primary.policies is not None:
            rows = 3 * len(primary.policies.columns)
        elif primary.compared is not None:
            rows = max(rows, len(primary.compared.columns))
        length = min(max(BLOCK_CELLS // rows, _FEWEST_STEPS), _MOST_STEPS)
        if self.design.covariate_count:
            return min(length, next_refit(self.step) - self.step)
        return length

    def _fold_block(self, block: Block) -> None:
        parts: dict[str | None, list[Block]] = {
            name: [block.of_metric(row, rows.covariates) for row in rows.rewards]
            for name, rows in self._rows.items()
        }
        primary = parts.setdefault(self.design.primary, [block])
        self.checks.fold(primary[0], self.pulls)
        self.monitor.fold(block)
        self.primary.fold(primary)
        for name, sums in (*self._others.items(), *self._unadjusted.items()):
            sums.fold([part.without_context() for part in parts[name]])
        self.step += len(block.arms)

    def copy(self) -> Self:
        """Give an equal state that can be folded into without changing this one."""
        return self._copy_with()

    def as_interim(self) -> Self:
        """Give a copy in which the horizon does not count as reached."""
        return self._copy_with(is_interim=True)

    def _copy_with(self, **setup: Any) -> Self:
        twin = copy.copy(self)
        twin.monitor = self.monitor.copy()
        twin.checks = self.checks.copy()
        twin.primary = self.primary.copy()
        twin._others = {name: sums.copy() for name, sums in self._others.items()}
        twin._unadjusted = {name: sums.copy() for name, sums in self._unadjusted.items()}
        for sums in (twin.primary, *twin._others.values(), *twin._unadjusted.values()):
            sums.setup = sums.setup._replace(monitor=twin.monitor, **setup)
        return twin

    def restarted(self, predicted: bool) -> "Accumulator":
        """Give one like this with no events yet, for events with or without predictions."""
        state = Accumulator(self.design, predicted, self.began_in)
        state.began_with = self.began_with
        state.segments = self.segments
        return state

    def changed(self, **settings: Any) -> "Accumulator":
        """Give it with settings that leave the sums valid. Added arms had probability 0 so far."""
        design = replace(self.design, **settings)
        state = Accumulator(design, self.predicted, self.began_in, self.chosen_only)
        state.step = self.step
        state.beyond_horizon = self.beyond_horizon
        state.began_with = self.began_with
        state.segments = self.segments
        state.monitor.carry_on(self.monitor)
        state.checks.carry_on(self.checks)
        state.primary.carry_on(self.primary)
        for name, sums in state._others.items():
            sums.carry_on(self._others[name])
        for metric, sums in state._unadjusted.items():
            sums.carry_on(self._unadjusted[metric])
        return state

    def save(self) -> dict[str, Any]:
        """Give the stored form, in which the primary metric's sums stand at the top."""
        return {
            "step": self.step,
            "beyond_horizon": self.beyond_horizon,
            "predicted": self.predicted,
            "began_in": self.began_in,
            "began_with": self.began_with,
            "chosen_only": self.chosen_only,
            "monitor": self.monitor.save(),
            "checks": self.checks.save(),
            **self.primary.save(),
            "segments": list(self.segments.numbers),
            "others": {name: sums.save() for name, sums in self._others.items()},
            "unadjusted": [sums.save() for sums in self._unadjusted.values()],
        }

    @classmethod
    def restore(cls, design: Design, saved: dict[str, Any]) -> Self:
        """Open what `save` gave."""
        began_in = whole_number("began_in", saved["began_in"], 1, FORMAT)
        state = cls(design, bool(saved["predicted"]), began_in, bool(saved["chosen_only"]))
        state.step = whole_number("step", saved["step"], 0, design.horizon)
        state.beyond_horizon = whole_number("beyond_horizon", saved["beyond_horizon"], 0, 2**63)
        state.began_with = whole_number("began_with", saved["began_with"], 2, len(design.arms))
        state.segments = Segments(check_name("a segment", each) for each in saved["segments"])
        state.monitor.load(saved["monitor"])
        state.checks.load(saved["checks"])
        state.primary.load(saved)
        if state.primary.step != state.step:
            raise ValueError("the arms' pulls do not add up to the step")
        for name, sums in state._others.items():
            sums.load(saved["others"][name])
            if sums.step != state.step:
                raise ValueError("the metrics are not at the same step")
        for sums, stored in zip(state._unadjusted.values(), saved["unadjusted"], strict=True):
            sums.load(stored)
        return state


def _is_adjusted_and_judged(metric: MetricSums, design: Design) -> bool:
    settings = metric.design.primary_metric
    is_judged = metric.design.primary == design.primary or settings.guardrail is not None
    return is_judged and metric.design.primary_covariate_count > 0


def _rows_of(design: Design, metric: str) -> _MetricRows:
    """Find a metric's rows: its parts' rewards, every covariate, and its parts' histories."""
    parts = design.metrics[metric].parts
    measured, shared = list(design.rewards), len(design.covariates)
    histories = [shared + design.histories.index(it) for it in parts if it in design.histories]
    return _MetricRows([measured.index(part) for part in parts], [*range(shared), *histories])


def _block_of(events: Columns, rates: Floats | None, part: slice, first_step: int) -> Block:
    return Block(
        first_step,
        events.arms[part],
        events.rewards[part].T,
        _by_step(events.propensities, part),
        _by_step(events.predictions, part),
        _by_step(rates, part),
        _by_step(events.policies, part),
        None if events.segments is None else events.segments[part],
        _by_step(events.covariates, part),
        _by_step(events.times, part),
    )


def _by_step(values: Floats | None, part: slice) -> Any:
    """Give some events' values with the steps on the last axis."""
    if values is None:
        return None
    return np.ascontiguousarray(values[part].transpose(*range(1, values.ndim), 0))
