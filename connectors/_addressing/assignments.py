"""From rows that have an arm to the numbers of their assignments."""

from typing import Any, NamedTuple

import numpy as np

from streaming_ci._base.arrays import Floats, Whole
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import is_empty, label, quote
from streaming_ci._base.times import DAWN
from streaming_ci._events import EventChecker, covariate, invalid_events, invalid_rows

from .._batches import Batch, Faults, Spelling, as_vector, loosely
from .._reading import Records, number, respelt
from .arms import arm_column
from .events import NumberField
from .propensities import PropensityReader


class Assignments(NamedTuple):
    numbers: Floats  # for each row its rewards, and then its assignment
    rounding: Floats
    faults: Faults


class AssignmentReader:
    def __init__(self, checker: EventChecker, spelling: Spelling) -> None:
        self._checker, self._spelling, self._fields = checker, spelling, spelling.fields
        self._design, arms = checker.design, checker.design.arms if spelling.columns else ()
        # Under a header, a label may differ in case or spacing, where that is unambiguous.
        self._loose = {loosely(str(arm)): str(arm) for arm in arms}
        if len(self._loose) < len(arms):
            self._loose = {}
        self._propensities = PropensityReader(checker, spelling, self._position)
        self.number_fields = {NumberField(spelling.path(name)) for name in self._design.covariates}

    def arms(self, batch: Batch) -> tuple[Whole, Faults]:
        faults = Faults()
        return arm_column(batch, self._spelling).mapped(self._position, faults, 0), faults

    def read(self, records: Records, chosen: Whole, rewards: Floats | None = None) -> Assignments:
        """Of the chosen rows. The rewards are checked too, if they are given."""
        batch = records.batch.take(chosen)
        checker, (arms, faults) = self._checker, self.arms(batch)
        times = records.times[chosen], records.latest_times[chosen]
        propensities, rounding = self._propensities.read(batch, arms, times, faults)
        if rewards is None:
            rewards = np.tile(checker.stand_in, (len(batch), 1))
        rows = np.flatnonzero(faults.clear_of(len(batch))) if faults else slice(None)
        faults.add(
            invalid_events(checker, arms[rows], rewards[rows], propensities[rows]),
            np.arange(len(batch))[rows],
        )
        parts = [np.minimum(rewards, checker.caps), arms[:, None], propensities]
        parts += [self._choices(batch, name, faults) for name in self._design.policies]
        covariates = [
            self._covariate(records, chosen, name, faults)[:, None]
            for name in self._design.covariates
        ]
        if self._design.segments:
            parts.append(self._segments(batch, faults)[:, None])
        if self._design.has_times:
            parts.append(np.where(times[0] == DAWN, np.nan, times[0])[:, None])
        parts += [*covariates, np.full((len(batch), len(self._design.histories)), np.nan)]
        return Assignments(np.concatenate(parts, axis=1, dtype=np.float64), rounding, faults)

    def _respell(self, arm: Any) -> str:
        """The design's label for an arm as a log wrote it."""
        if not isinstance(arm, str | int | float):
            raise InvalidEvent(f"arm must be a string or an integer, not {quote(arm)}")
        if type(arm) is str and arm in self._design.positions:
            return arm
        text = label(arm)
        return text if text in self._design.positions else self._loose.get(loosely(text), text)

    def _position(self, arm: Any) -> int:
        return self._design.position(self._respell(arm), InvalidEvent)

    def _choices(self, batch: Batch, name: str, faults: Faults) -> Floats:
        """A policy's probabilities. Those that the experiment does not name are ignored."""

        def packed(cell: Any) -> bytes:
            choice = as_vector(cell)
            if isinstance(choice, dict):
                choice = {
                    self._respell(arm): number("a probability", each)
                    for arm, each in choice.items()
                    if each is not None
                }
            elif isinstance(choice, list):
                choice = [number("a probability", each) for each in choice]
            elif not is_empty(choice):
                choice = self._respell(choice)
            return self._checker.context.choice(name, None if is_empty(choice) else choice)

        table = np.empty((len(batch), len(self._design.arms)))
        in_mapping = batch.column(self._fields.policies).child(name)
        own_column = batch.column(self._spelling.path(self._fields.policy_prefix + name))
        for column, mask in ((in_mapping, ~in_mapping.empty()), (own_column, in_mapping.empty())):
            rows, own = np.flatnonzero(mask), Faults()
            codes, found = column.take(rows).apply(packed, own, bytes(8 * table.shape[1]))
            table[rows] = np.frombuffer(b"".join(found), "<f8").reshape(-1, table.shape[1])[codes]
            faults.add(own, rows)
        return table

    def _covariate(self, records: Records, chosen: Whole, name: str, faults: Faults) -> Floats:
        path = self._spelling.path(name)
        values, _, unread = records.numbers(f"covariate {quote(name)}", path).take(chosen)
        largest = [np.fmax(np.abs(values), 0.0).argmax()] if len(values) else []
        faults.add(unread)
        faults.add(
            invalid_rows(lambda row: covariate(name, values[row]), largest, np.arange(len(values)))
        )
        found: Floats = values
        return found

    def _segments(self, batch: Batch, faults: Faults) -> Whole:
        """Only rows that are otherwise valid may bring a new one."""
        rows, own = np.flatnonzero(faults.clear_of(len(batch))), Faults()
        numbers, segments = np.zeros(len(batch), np.int64), self._checker.context.segments
        if len(rows):
            column = batch.column(self._fields.segment).take(rows)
            numbers[rows] = column.mapped(
                lambda cell: segments.admit(self._design, [respelt(cell)])[0], own, 0
            )
        faults.add(own, rows)
        return numbers
