"""From batches of rows to accepted events, in assignment order."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from streaming_ci._base.errors import InvalidDesign, InvalidEvent
from streaming_ci._base.text import listing, quote
from streaming_ci._base.times import DAWN, Clock, instant, now
from streaming_ci._events import Columns, EventChecker, WrongSum
from streaming_ci._join import JoinRules
from streaming_ci._report import Counts

from .._records import GRACE, EmptyReward, Event, EventReader, Pipeline, getter, is_empty, number
from .arm_detection import ArmDetection
from .formats import Batch, Broken
from .options import ReadOptions
from .selection import Selection
from .source import Source
from .spool import sort
from .table_reader import TableReader

# Accepted events, and the counts as they stood after them.
Chunk = tuple[Columns, Counts]

_ROWS_IN_CHUNK = 4096
_SKIPS_SHOWN = 5


class EventStream:
    def __init__(
        self,
        source: Source,
        selection: Selection,
        detected: ArmDetection,
        checker: EventChecker,
        options: ReadOptions,
    ) -> None:
        self._source, self._detected = source, detected
        self._checker, self._options = checker, options
        self._selection, self._fields, self._joined = selection, selection.fields, options.joined
        self._order_is_given = bool(options.order_by or options.keep_order)
        rules, fill = JoinRules(id_memory=options.id_memory), None
        if self._joined:
            rules = JoinRules.checked(
                checker, options.reward_window, options.default_reward, options.id_memory
            )
        elif options.default_reward is not None:
            try:
                fill = checker.reward(options.default_reward)
            except InvalidEvent as error:
                raise InvalidDesign(f"--default-reward: {error}") from None
        self._reader = EventReader(
            checker,
            self._fields,
            joined=self._joined,
            fill=fill,
            columns=detected.columns,
            decimal_mark=detected.decimal_mark,
            only_chosen=options.only_chosen,
        )
        self._order_by = options.order_by and selection.require(options.order_by, "--order-by")
        self._rows: list[bytes] = []
        self._accepted = 0
        self._pipeline = Pipeline(rules, self._rows.append)
        self._tables = TableReader(checker, self._reader, self._fields, detected, self._pipeline)
        self._clock = Clock()
        self._last_time = DAWN
        self._ids = 0

    def chunks(self) -> Iterator[Chunk]:
        """The last chunk, which may be empty, has the final counts."""
        batches = self._detected.batches
        by_time = self._joined and self._source.is_file and not self._options.keep_order
        if self._order_by or by_time:
            keyed = (each for batch in batches for each in self._events(batch))
            yield from self._feed(event for *_, event in sort(keyed))
        else:
            for batch in batches:
                if not self._joined and (columns := self._tables.read(batch)) is not None:
                    self._accepted += len(columns.arms)
                    self._ids += len(columns.arms) if self._fields.id in batch.names() else 0
                    yield columns, self._counts()
                else:
                    yield from self._feed(event for *_, event in self._events(batch))
        self._finish()
        yield self._flush()

    def _finish(self) -> None:
        """The log is over, so every window that has passed by now is closed."""
        pipeline, note = self._pipeline, self._source.note
        pipeline.advance(self._last_time + 1)
        closed_in_the_log = pipeline.counts.defaulted
        pipeline.advance(now())
        if unseen := pipeline.counts.defaulted - closed_in_the_log:
            note(
                f"{unseen:,} assignments took the default though their windows end after the "
                "log's last record. If later rewards were left out, the estimates are biased."
            )
        accepted = self._accepted + len(self._rows)
        if not self._joined and 0 < accepted == pipeline.counts.defaulted:
            raise self._selection.missing("reward in any row", "name it with --reward-column")
        if min(self._ids, accepted) > self._options.id_memory:
            note(
                f"Repeats of an id were looked for within {self._options.id_memory:,} rows only. "
                "--id-memory raises that."
            )

    def _events(self, batch: Batch) -> Iterator[tuple[float, int, Event]]:
        """Each usable row, behind the key and the line that would sort it."""
        sort_value = getter(self._order_by) if self._order_by else None
        for line, record in zip(batch.lines, batch.records(), strict=True):
            try:
                if isinstance(record, Broken):
                    raise InvalidEvent(record.cause)
                event = self._reader.read(record, DAWN, 0, line)
                if self._joined and event.time == DAWN:
                    raise InvalidEvent("the row has no timestamp, which --reward-window needs")
                key = event.time if sort_value is None else self._sort_key(sort_value(record))
            except InvalidEvent as error:
                self._reject(error, line)
            else:
                yield key, line, event

    def _feed(self, events: Iterable[Event]) -> Iterator[Chunk]:
        pipeline, every = self._pipeline, self._options.every or _ROWS_IN_CHUNK
        for event in events:
            self._ids += event.id is not None
            if self._joined and event.time <= now():  # a time in the future is somebody's bad clock
                self._clock.see(event.time)
                self._last_time = max(self._last_time, event.time)
            if self._joined and not self._order_is_given:
                pipeline.hold(event, self._clock.time - GRACE)
            else:
                pipeline.pass_through(event)
                if self._joined:
                    pipeline.advance(self._clock.time - GRACE)
            if pipeline.counts.out_of_order and not self._order_is_given:
                raise self._source.error(
                    f"{quote(self._fields.timestamp)} runs backwards, and the estimate depends on "
                    f"the order; sort with --order-by {self._fields.timestamp}, or pass "
                    "--keep-order if the rows are in assignment order",
                    event.offset,
                )
            if len(self._rows) >= min(every - self._accepted % every, _ROWS_IN_CHUNK):
                yield self._flush()
        yield self._flush()

    def _flush(self) -> Chunk:
        columns = Columns.from_rows(b"".join(self._rows), len(self._checker.design.arms))
        self._accepted += len(self._rows)
        self._rows.clear()
        return columns, self._counts()

    def _counts(self) -> Counts:
        counts = self._pipeline.current_counts()
        if self._order_is_given:
            counts.out_of_order = 0
        if self._selection.has_foreign_rewards:
            counts.unmatched = 0
        return counts

    def _reject(self, error: InvalidEvent, line: int) -> None:
        if not self._options.skip_invalid:
            advice = ""
            if isinstance(error, EmptyReward):
                advice = (
                    "; decide with --default-reward or --skip-invalid, or set --reward-window "
                    "if rewards come in rows of their own"
                )
            elif isinstance(error, WrongSum) and self._detected.form == "columns":
                columns = listing(self._reader.columns)
                advice = f". They were read from {columns}; if those are not the arms, use --arms"
            raise self._source.error(f"{error}{advice}", line) from None
        self._pipeline.counts.rejected += 1
        if self._pipeline.counts.rejected <= _SKIPS_SHOWN:
            self._source.note(f"Skipped {self._source.error(error, line)}")

    def _sort_key(self, value: Any) -> float:
        name = f"--order-by column {quote(self._order_by)}"
        if is_empty(value):
            raise InvalidEvent(f"the {name} is empty")
        if isinstance(value, str):
            try:
                # A whole number stays an int, since nanoseconds do not fit in a float.
                whole = value.strip().isdecimal() and len(value) < 100
                value = int(value) if whole else number(name, value, self._detected.decimal_mark)
            except InvalidEvent:
                return instant(value)
        if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
            return value
        return instant(value)
