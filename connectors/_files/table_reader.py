"""The quick way through a table of plain observations: a column at a time."""

import contextlib
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import msgspec
import numpy as np

from streaming_ci._base.arrays import Floats
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.times import instant
from streaming_ci._events import Columns, EventChecker, check_columns
from streaming_ci._join import MAX_ID

from .._records import EventReader, Fields, Pipeline, number
from .arm_detection import ArmDetection
from .formats import Batch, Cells, Table

_decode_floats = msgspec.json.Decoder(list[float]).decode


@dataclass
class TableReader:
    """`pipeline` is the row-by-row way's, which remembers the ids and the time."""

    checker: EventChecker
    reader: EventReader
    fields: Fields
    detected: ArmDetection
    pipeline: Pipeline

    def read(self, batch: Batch) -> Columns | None:
        """None leaves the batch to the row-by-row way, which can say what is wrong and where."""
        fields, form = self.fields, self.detected.form
        if not isinstance(batch, Table) or form not in ("columns", "chosen"):
            return None
        other_forms = [fields.propensities, *(self.reader.columns if form == "chosen" else ())]
        if not batch.columns.keys().isdisjoint(other_forms):
            return None
        try:
            if form == "chosen":
                propensities = self._numbers(batch.column(fields.propensity))
            else:
                each_arm = [self._numbers(batch.column(name)) for name in self.reader.columns]
                propensities = np.array(each_arm).T
            rewards = self._numbers(batch.column(fields.reward))
            columns = self._checked(batch.column(fields.arm), rewards, propensities)
            ids = _ids(batch.columns.get(fields.id, ()))
            ends = _time_ends(batch.columns.get(fields.timestamp, ()))
        except (ValueError, TypeError):
            return None
        return columns if self.pipeline.pass_by(ids, ends) else None

    def _checked(self, arms: Sequence[Any], rewards: Floats, propensities: Floats) -> Columns:
        if isinstance(arms, Cells):
            with contextlib.suppress(InvalidEvent):  # perhaps an arm is only spelled another way
                return check_columns(self.checker, arms.labels(), rewards, propensities)
        labels = {arm: self.reader.respell(arm) for arm in set(arms)}
        return check_columns(self.checker, [labels[arm] for arm in arms], rewards, propensities)

    def _numbers(self, cells: Sequence[Any]) -> Floats:
        """An empty cell becomes NaN, which the check of the columns refuses."""
        mark = self.detected.decimal_mark
        if not (isinstance(cells, Cells) or isinstance(cells[0], str)):
            return np.array(cells, np.float64)
        if mark == ".":
            # Far quicker than float() on each. Packing fails unless each cell gave one number.
            with contextlib.suppress(ValueError, struct.error):
                text = cells.joined() if isinstance(cells, Cells) else ",".join(cells).encode()
                values = _decode_floats(b"[%s]" % text)
                return np.frombuffer(struct.pack(f"{len(cells)}d", *values))
        return np.array([number("cell", cell, mark) for cell in cells], np.float64)


def _ids(cells: Sequence[Any]) -> list[str]:
    ids = list(map(str.strip, cells))
    if ids and not (all(ids) and max(map(len, ids)) <= MAX_ID):
        raise ValueError("an id is empty or too long")
    return ids


def _time_ends(cells: Sequence[Any]) -> list[int]:
    """The first time and the last two, or an error unless all are times in order."""
    if not len(cells):
        return []
    times = _comparable(cells)
    if times != sorted(times):
        raise ValueError("the times run backwards")
    return list(map(instant, (cells[0], *cells[1:][-2:])))


def _comparable(cells: Sequence[Any]) -> list[Any]:
    """Values in the same order as the times, by a quicker way than `instant` if there is one."""
    with contextlib.suppress(ValueError, TypeError):
        if all("-" in cell for cell in cells):
            # Times with and without a zone cannot be compared, so a mixture goes row by row.
            return list(map(datetime.fromisoformat, cells))
        # Unix times go by their size, so those of one length have one unit.
        if "".join(cells).isdecimal() and len(set(map(len, cells))) == 1 and cells[0][0] != "0":
            return list(map(int, cells))
    return list(map(instant, cells))
