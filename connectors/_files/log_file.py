"""One of the files of a log: its batches, how it spells them, and what sorts their rows."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import is_empty, quote

from .._batches import NO_COLUMN, Faults, Spelling
from .._reading import Converted, Records, is_time, moment, number
from .arm_detection import ArmDetection
from .options import ReadOptions
from .selection import Selection
from .source import Source


class LogFile:
    def __init__(
        self, source: Source, spelling: Spelling, options: ReadOptions, whole: bool
    ) -> None:
        self.source = source
        self.selection = selection = Selection(source, spelling, options, whole)
        self.detected = detected = ArmDetection(source, selection, options)
        self._order_by = options.order_by and selection.require(options.order_by, "--order-by")
        if whole and (unit := options.joining("unit")) is not None:
            selection.require(unit, "--unit")
        self.has_times = selection.find(selection.fields.timestamp) is not None
        self.spelling = replace(
            selection.spelling, columns=detected.columns, decimal_mark=detected.decimal_mark
        )
        if options.config is None:  # every row is the one experiment's, whatever it is called
            self.spelling = self.spelling.with_fields(experiment=NO_COLUMN)

    def sort_keys(self, records: Records) -> Converted:
        if not self._order_by:
            return records.timestamps._replace(faults=Faults())
        # Nanoseconds do not fit in a double.
        column, faults = records.column(self._order_by), Faults()
        return Converted(
            column.mapped(self._key, faults, np.longdouble(0)), ~column.empty(), faults
        )

    def _key(self, cell: Any) -> float:
        name, spelling = f"--order-by column {quote(self._order_by)}", self.spelling
        if is_empty(cell):
            raise InvalidEvent(f"the {name} is empty")
        value = cell
        if isinstance(cell, str) and not (spelling.time_format and is_time(cell, spelling)):
            try:
                whole = cell.strip().isdecimal() and len(cell) < 100
                value = int(cell) if whole else number(name, cell, spelling.decimal_mark)
            except InvalidEvent:
                return moment(cell, spelling)
        if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
            return value
        return moment(value, spelling)
