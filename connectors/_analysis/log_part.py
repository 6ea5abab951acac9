"""One of the sources of a log: its batches, how it spells them, and what sorts their rows."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import is_empty, quote
from streaming_ci._base.times import instant

from .._batches import NO_COLUMN, Faults, OpenSource, Spelling
from .._reading import UNIX, Converted, Records, number, read_times
from .arm_detection import ArmDetection
from .selection import Selection
from .settings import Settings


class LogPart:
    def __init__(
        self, source: OpenSource, spelling: Spelling, settings: Settings, whole: bool
    ) -> None:
        self.source = source
        self.selection = selection = Selection(source, spelling, settings, whole)
        self.header = header = selection.header
        self.detected = detected = ArmDetection(source, selection, settings)
        self._order_by = settings.order_by and header.require(settings.order_by, "--order-by")
        if whole and settings.unit is not None:
            header.require(settings.unit, "--unit")
        self.has_times = header.find(selection.fields.timestamp) is not None
        self.spelling = replace(
            selection.spelling, columns=detected.columns, decimal_mark=detected.decimal_mark
        )
        if settings.config is None:  # every row is the one experiment's, whatever it is called
            self.spelling = self.spelling.with_fields(experiment=NO_COLUMN)

    def sort_keys(self, records: Records) -> Converted:
        if not self._order_by:
            return records.timestamps._replace(faults=Faults())
        column, fields = records.column(self._order_by), self.spelling.fields
        name, times = f"--order-by column {quote(self._order_by)}", read_times(column, fields)
        is_time = times.given & (times.forms != UNIX)
        rows, own, faults = np.flatnonzero(~is_time), Faults(), Faults()
        keys = times.values.astype(np.longdouble)  # since nanoseconds do not fit in a double
        keys[rows] = column.take(rows).mapped(
            lambda cell: self._step(name, cell), own, np.longdouble(0)
        )
        faults.add(own, rows)
        return Converted(keys, faults.clear_of(len(keys)), faults)

    def _step(self, name: str, cell: Any) -> float:
        if is_empty(cell):
            raise InvalidEvent(f"the {name} is empty")
        with contextlib.suppress(InvalidEvent):
            whole = isinstance(cell, str) and cell.strip().isdecimal() and len(cell) < 100
            value = int(cell) if whole else number(name, cell, self.spelling.decimal_mark)
            if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
                return value
        return instant(cell)  # which says that it is no time either
