"""One of the files that an experiment is read from: its rows, and the events in them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import is_empty, listing, quote
from streaming_ci._base.times import DAWN, instant, now
from streaming_ci._design import Design
from streaming_ci._events import EventChecker, Reward

from .._records import (
    Batch,
    Dialect,
    EventReader,
    Events,
    Faults,
    Naming,
    UnitReader,
    number,
    times,
)
from .arm_detection import ArmDetection
from .options import ReadOptions
from .selection import Selection
from .source import Source


class LogFile:
    def __init__(
        self,
        source: Source,
        naming: Naming,
        settings: dict[str, Any],
        options: ReadOptions,
        whole: bool,
    ) -> None:
        self.source, self._options = source, options
        self.selection = selection = Selection(source, naming, options, whole)
        self.detected = ArmDetection(source, selection, settings, options)
        self._order_by = options.order_by and selection.require(options.order_by, "--order-by")
        if options.unit is not None and whole:
            selection.require(options.unit, "--unit")
        self.has_times = selection.find(selection.fields.timestamp) is not None

    def reader(self, checker: EventChecker, fill: Reward | None) -> EventReader | UnitReader:
        options, naming, detected = self._options, self.selection.naming, self.detected
        dialect = Dialect(
            self.selection.spelling,
            detected.columns,
            detected.decimal_mark,
            options.only_chosen,
            rounded=True,
        )
        if options.unit is not None:
            return UnitReader(checker, options.unit, naming, dialect)
        return EventReader(checker, naming.fields, dialect, joined=options.joined, fill=fill)

    def read(self, reader: EventReader | UnitReader, batch: Batch) -> tuple[Events, Faults, int]:
        """The events, the faults, and how many actions were of no use."""
        among, everything = self._options.among, np.ones(len(batch), np.bool_)
        mine, unnamed = (
            (everything, ~everything) if among is None else self.selection.addressed(batch, among)
        )
        if among is not None and among.alone:
            mine = mine | unnamed
        elif unnamed.any():
            nameless = InvalidEvent("the row names no experiment, and several are configured")
            batch.faults.flag(unnamed & self.selection.naming.roles(batch)[1], lambda _: nameless)
        if isinstance(reader, EventReader):
            return *reader.read(batch), 0
        events, faults, passed_over = reader.read(batch, mine, unnamed)
        return events, faults, int(passed_over.sum())

    def sort_keys(self, batch: Batch, events: Events, faults: Faults) -> NDArray[Any]:
        if not self._order_by:
            return events.times
        own, column = Faults(), batch.column(self._order_by).take(events.rows)
        # Nanoseconds do not fit in a double.
        keys = column.mapped(self._sort_key, own, np.longdouble(0))
        faults.add(own, events.rows)
        return keys

    def latest_time(self, batch: Batch) -> int:
        """Of the rows at its ends, whether or not they are of any use."""
        ends = batch.column(self.selection.fields.timestamp).take(np.array([0, len(batch) - 1]))
        return max((time for time in times(ends, Faults()).tolist() if time <= now()), default=DAWN)

    def finish(self, reader: EventReader | UnitReader, design: Design) -> None:
        """Refuse a file whose actions were all lost to a mistake in the config."""
        if isinstance(reader, UnitReader) and (problem := reader.lacks_units(1)):
            raise self.source.error(problem)
        sources = [name for metric in design.measured for name in metric.source]
        if sources and self.selection.naming.source is None and self.detected.form is None:
            self.source.note(
                f"{self.source.name} belongs to no source, so it counts for no metric of "
                f"{listing(dict.fromkeys(sources))}. Write SOURCE=FILE if it should."
            )

    def _sort_key(self, value: Any) -> float:
        name = f"--order-by column {quote(self._order_by)}"
        if is_empty(value):
            raise InvalidEvent(f"the {name} is empty")
        if isinstance(value, str):
            try:
                whole = value.strip().isdecimal() and len(value) < 100
                value = int(value) if whole else number(name, value, self.detected.decimal_mark)
            except InvalidEvent:
                return instant(value)
        if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
            return value
        return instant(value)
