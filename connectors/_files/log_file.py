"""One of the files that an experiment is read from: its rows, and the events in them."""

import contextlib
import math
from typing import Any

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import Record, getter
from streaming_ci._base.text import is_empty, is_missing, label, listing, quote
from streaming_ci._base.times import DAWN, instant, now
from streaming_ci._design import Design
from streaming_ci._events import EventChecker, Reward

from .._records import Event, EventReader, Naming, UnitReader, number
from .arm_detection import ArmDetection
from .formats import Batch, Broken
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
        self._sort_value = getter(self._order_by) if self._order_by else None
        if options.unit is not None and whole:
            selection.require(options.unit, "--unit")
        self._units: UnitReader | None = None
        self._passed_over = 0

    @property
    def has_times(self) -> bool:
        return self.selection.find(self.selection.fields.timestamp) is not None

    def read_for(self, checker: EventChecker, fill: Reward | None) -> None:
        """Call this before `events`, and again when the arms have changed."""
        options, selection, naming = self._options, self.selection, self.selection.naming
        self._name = checker.design.name
        self.reader = EventReader(
            checker,
            naming.fields,
            joined=options.joined,
            fill=fill,
            columns=self.detected.columns,
            decimal_mark=self.detected.decimal_mark,
            only_chosen=options.only_chosen,
            find=lambda name: selection.spelling(naming.path(name)),
        )
        if options.unit is not None:
            self._passed_over = self.take_passed_over()
            self._units = UnitReader(checker, options.unit, naming, self.reader, selection.spelling)

    def finish(self, design: Design) -> None:
        """Refuse a file whose actions were all lost to a mistake in the config."""
        if self._units is not None and (problem := self._units.lacks_units(1)):
            raise self.source.error(problem)
        sources = [name for metric in design.measured for name in metric.source]
        if sources and self.selection.naming.source is None and self.detected.form is None:
            self.source.note(
                f"{self.source.name} belongs to no source, so it counts for no metric of "
                f"{listing(dict.fromkeys(sources))}. Write SOURCE=FILE if it should."
            )

    def latest_time(self, batch: Batch) -> int:
        """Of the rows at its ends, whether or not they are of any use."""
        column, times = batch.column(self.selection.fields.timestamp), [DAWN]
        for cell in (*column[:1], *column[-1:]):
            with contextlib.suppress(InvalidEvent):
                times.append(instant(cell))
        return max(time for time in times if time <= now())

    def take_passed_over(self) -> int:
        """How many actions were of no use since the last call."""
        count, self._passed_over = self._passed_over, 0
        if self._units is not None:
            count, self._units.passed_over = count + self._units.passed_over, 0
        return count

    def events(self, record: Record, place: int, line: int) -> list[Event]:
        if isinstance(record, Broken):
            raise InvalidEvent(record.cause)
        addressee = self._name if self._options.among is None else self._addressee(record)
        if self._units is None:
            return [self.reader.read(record, DAWN, place, line)]
        return self._units.read(record, addressee, DAWN, place, line)

    def sort_key(self, record: Record, event: Event) -> float:
        if self._sort_value is None:
            return event.time
        value, name = self._sort_value(record), f"--order-by column {quote(self._order_by)}"
        if is_empty(value):
            raise InvalidEvent(f"the {name} is empty")
        if isinstance(value, str):
            try:
                # A whole number stays an int, since nanoseconds do not fit in a float.
                whole = value.strip().isdecimal() and len(value) < 100
                value = int(value) if whole else number(name, value, self.detected.decimal_mark)
            except InvalidEvent:
                return instant(value)
        if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
            return value
        return instant(value)

    def _addressee(self, record: Record) -> str | None:
        naming, among = self.selection.naming, self._options.among
        if not is_missing(given := naming.experiment(record)):
            return label(given)
        if among is not None and among.alone:
            return among.name
        if naming.has_arm(record) and naming.has_propensities(record):
            raise InvalidEvent("the row names no experiment, and several are configured")
        return None
