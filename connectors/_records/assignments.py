"""From rows that have an arm to the numbers of their assignments."""

from typing import Any

import numpy as np

from streaming_ci._base.arrays import Floats, Whole
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import is_empty, label, quote
from streaming_ci._events import EventChecker, invalid_events

from .batch import Batch
from .cells import number, respelt
from .faults import Faults
from .fields import Dialect, Fields, loosely
from .propensities import PropensityReader
from .vectors import as_vector


class AssignmentReader:
    def __init__(self, checker: EventChecker, fields: Fields, dialect: Dialect) -> None:
        self._checker, self._fields, self._find = checker, fields, dialect.find
        self._design = checker.design
        # Spellings that differ from a header's only in case or spacing, where that is unambiguous.
        self._loose = {loosely(arm): arm for arm in dialect.columns}
        if len(self._loose) < len(dialect.columns):
            self._loose = {}
        self.propensities = PropensityReader(checker, fields, self._position, dialect)

    def arms(self, batch: Batch, faults: Faults) -> Whole:
        return batch.column(self._fields.arm).mapped(self._position, faults, 0)

    def read(self, batch: Batch, rewards: Floats | None, faults: Faults) -> Floats:
        """For each a row of numbers: its rewards, checked if given, and then its assignment."""
        checker, arms = self._checker, self.arms(batch, faults)
        propensities = self.propensities.read(batch, arms, faults)
        if rewards is None:
            rewards = np.tile(checker.stand_in, (len(batch), 1))
        rows = np.flatnonzero(faults.clear_of(len(batch))) if faults else slice(None)
        faults.add(
            invalid_events(checker, arms[rows], rewards[rows], propensities[rows]),
            np.arange(len(batch))[rows],
        )
        parts = [np.minimum(rewards, checker.caps), arms[:, None], propensities]
        parts += [self._choices(batch, name, faults) for name in self._design.policies]
        if self._design.segments:
            parts.append(self._segments(batch, faults)[:, None])
        return np.concatenate(parts, axis=1, dtype=np.float64)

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
                    self._respell(arm): _number(each)
                    for arm, each in choice.items()
                    if each is not None
                }
            elif isinstance(choice, list):
                choice = list(map(_number, choice))
            elif not is_empty(choice):
                choice = self._respell(choice)
            return self._checker.context.choice(name, None if is_empty(choice) else choice)

        table = np.empty((len(batch), len(self._design.arms)))
        in_mapping = batch.column(self._fields.policies).child(name)
        own_column = batch.column(self._find(self._fields.policy_prefix + name))
        for column, mask in ((in_mapping, ~in_mapping.empty()), (own_column, in_mapping.empty())):
            rows, own = np.flatnonzero(mask), Faults()
            codes, found = column.take(rows).apply(packed, own, bytes(8 * table.shape[1]))
            table[rows] = np.frombuffer(b"".join(found), "<f8").reshape(-1, table.shape[1])[codes]
            faults.add(own, rows)
        return table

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


def _number(cell: Any) -> Any:
    return number("a probability", cell) if isinstance(cell, str) else cell
