"""The quick way through a table of plain observations: a column at a time."""

import contextlib
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from streaming_ci._columns import Columns, check_columns
from streaming_ci._errors import InvalidEvent
from streaming_ci._events import Checker
from streaming_ci._sums import Floats
from streaming_ci._time import Clock, instant

from .._cells import number
from .._events import EventReader
from .._fields import Fields
from .batches import Batch, Table
from .grid import Cells
from .survey import Survey

_decode_floats = msgspec.json.Decoder(list[float]).decode


@dataclass
class TableReader:
    """`clock` is the one that the row-by-row way checks the order against."""

    checker: Checker
    reader: EventReader
    fields: Fields
    survey: Survey
    clock: Clock

    def read(self, batch: Batch) -> Columns | None:
        """None leaves the batch to the row-by-row way, which can say what is wrong and where."""
        fields, form, clock = self.fields, self.survey.form, self.clock
        if not isinstance(batch, Table) or form not in ("columns", "chosen"):
            return None
        if fields.id in batch.columns or fields.propensities in batch.columns:
            return None
        try:
            if form == "chosen":
                propensities = self._numbers(batch.column(fields.propensity))
            else:
                each_arm = [self._numbers(batch.column(name)) for name in self.reader.columns]
                propensities = np.array(each_arm).T
            rewards = self._numbers(batch.column(fields.reward))
            columns = self._checked(batch.column(fields.arm), rewards, propensities)
            times = list(map(instant, batch.columns.get(fields.timestamp, ())))
        except (ValueError, TypeError):
            return None
        if times and (times[0] < max(clock.last, clock.time) or times != sorted(times)):
            return None
        for moment in times[-2:]:
            clock.see(moment)
        return columns

    def _checked(self, arms: Sequence[Any], rewards: Floats, propensities: Floats) -> Columns:
        if isinstance(arms, Cells):
            with contextlib.suppress(InvalidEvent):  # perhaps an arm is only spelled another way
                return check_columns(self.checker, arms.labels(), rewards, propensities)
        labels = {arm: self.reader.respell(arm) for arm in set(arms)}
        return check_columns(self.checker, [labels[arm] for arm in arms], rewards, propensities)

    def _numbers(self, cells: Sequence[Any]) -> Floats:
        """An empty cell becomes NaN, which the check of the columns refuses."""
        mark = self.survey.decimal_mark
        if not (isinstance(cells, Cells) or isinstance(cells[0], str)):
            return np.array(cells, np.float64)
        if mark == ".":
            # Far quicker than float() on each. Packing fails unless each cell gave one number.
            with contextlib.suppress(ValueError, struct.error):
                text = cells.joined() if isinstance(cells, Cells) else ",".join(cells).encode()
                values = _decode_floats(b"[%s]" % text)
                return np.frombuffer(struct.pack(f"{len(cells)}d", *values))
        return np.array([number("cell", cell, mark) for cell in cells], np.float64)
