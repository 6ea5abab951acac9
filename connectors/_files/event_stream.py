"""From the rows of an experiment's files to accepted events, in assignment order."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from streaming_ci._base.errors import InvalidDesign, InvalidEvent
from streaming_ci._base.limits import Label
from streaming_ci._base.paths import Record
from streaming_ci._base.text import listing, quote
from streaming_ci._base.times import DAWN, Clock, now
from streaming_ci._design import Design
from streaming_ci._events import Columns, WrongSum, checker_for
from streaming_ci._join import JoinRules
from streaming_ci._report import Counts, UnitCounts

from .._records import GRACE, EmptyReward, Event, PartlyRead, Pipeline, loosely
from .formats import Batch
from .log_file import LogFile
from .options import ReadOptions
from .spool import sort
from .table_reader import TableReader

_ROWS_IN_CHUNK = 4096
_SKIPS_SHOWN = 5


class Chunk(NamedTuple):
    """Accepted events, and the arms and the counts as they stood after them."""

    events: Columns
    arms: tuple[Label, ...]
    counts: Counts
    units: UnitCounts | None


class EventStream:
    def __init__(self, logs: list[LogFile], design: Design, options: ReadOptions) -> None:
        self._logs, self._options, self._joined = logs, options, options.joined
        self._order_is_given = bool(options.order_by or options.keep_order)
        self._checker = checker = checker_for(design)
        self.segments = checker.context.segments
        rules, self._fill = JoinRules(id_memory=options.id_memory), None
        if self._joined or options.unit is not None:
            joining = options.reward_window, options.default_reward, options.id_memory
            rules = JoinRules.checked(checker, *joining, options.unit)
        elif options.default_reward is not None:
            try:
                self._fill = checker.default(options.default_reward)
            except InvalidEvent as error:
                raise InvalidDesign(f"--default-reward: {error}") from None
        for log in logs:
            log.read_for(checker, self._fill)
        several = len(logs) > 1
        sortable = several or logs[0].source.is_file
        timed = self._joined or (several and all(log.has_times for log in logs))
        self._by_time = timed and sortable and not self._order_is_given
        self._rows: list[bytes] = []
        self._accepted = 0
        self._pipeline = Pipeline(rules, checker, self._rows.append)
        self._clock = Clock()
        self._last_time = DAWN
        self._ids = 0

    def chunks(self) -> Iterator[Chunk]:
        """The last chunk, which may be empty, has the final counts."""
        batches = (
            (place, batch) for place, log in enumerate(self._logs) for batch in log.detected.batches
        )
        if self._options.order_by or self._by_time:
            keyed = (each for place, batch in batches for each in self._events(place, batch))
            yield from self._feed(event for *_, event in sort(keyed))
        else:
            for place, batch in batches:
                if (columns := self._as_columns(self._logs[place], batch)) is not None:
                    yield self._chunk(columns)
                else:
                    yield from self._feed(event for *_, event in self._events(place, batch))
        self._finish()
        yield self._flush()

    def _as_columns(self, log: LogFile, batch: Batch) -> Columns | None:
        options, fields = self._options, log.selection.fields
        if self._joined or options.among is not None or self._checker.has_context:
            return None
        columns = TableReader(self._checker, log.reader, fields, log.detected, self._pipeline).read(
            batch
        )
        if columns is not None and fields.id in batch.names():
            self._ids += len(columns.arms)
        return columns

    def _finish(self) -> None:
        """The log is over, so every window that has passed by now is closed."""
        pipeline, first, by_unit = self._pipeline, self._logs[0], self._options.unit is not None
        for log in self._logs:
            log.finish(self._checker.design)
        pipeline.advance(self._last_time + 1)
        closed_in_the_log = len(self._rows) if by_unit else pipeline.counts.defaulted
        pipeline.advance(now())
        if (
            unseen := (len(self._rows) if by_unit else pipeline.counts.defaulted)
            - closed_in_the_log
        ):
            what = "units were counted" if by_unit else "assignments took the default"
            first.source.note(
                f"{unseen:,} {what} though their windows end after the log's last record. If later "
                f"{'actions' if by_unit else 'rewards'} were left out, the estimates are biased."
            )
        accepted = self._accepted + len(self._rows)
        if self._options.among is not None and not accepted + pipeline.current_counts().pending:
            found = "; ".join(log.selection.contents() for log in self._logs[:5])
            first.source.note(
                f"No event is of experiment {quote(self._options.among.name)}: {found}."
            )
        if not self._joined and 0 < accepted == pipeline.counts.defaulted:
            raise first.selection.missing("reward in any row", "name it with --reward-column")
        if not by_unit and min(self._ids, accepted) > self._options.id_memory:
            first.source.note(
                f"Repeats of an id were looked for within {self._options.id_memory:,} rows only. "
                "--id-memory raises that."
            )

    def _events(self, place: int, batch: Batch) -> Iterator[tuple[float, int, int, Event]]:
        """Each usable event, behind the key, the file and the line that would sort it."""
        log, start = self._logs[place], self._options.start_time
        needs_time = self._joined or self._by_time or start != DAWN
        if self._options.unit is not None:
            self._last_time = max(self._last_time, log.latest_time(batch))
        for line, record in zip(batch.lines, batch.records(), strict=True):
            try:
                events = self._read(log, record, place, line)
                if not events:
                    continue
                if needs_time and events[0].time == DAWN:
                    need = "a reward window" if self._joined else "putting it in order"
                    raise InvalidEvent(f"the row has no timestamp, which {need} needs")
                key = log.sort_key(record, events[0])
            except InvalidEvent as error:
                self._reject(log, error, line)
                continue
            for event in events:
                if event.time >= start:
                    yield key, place, line, event

    def _read(self, log: LogFile, record: Record, place: int, line: int) -> list[Event]:
        try:
            return log.events(record, place, line)
        except PartlyRead as error:
            if self._options.skip_invalid:
                self._reject(log, error, line)
                return error.events
            raise
        except InvalidEvent:
            if not self._add_arms(log, record):
                raise
        return log.events(record, place, line)

    def _add_arms(self, log: LogFile, record: Record) -> bool:
        """Take on the arms that a row is the first to name, if it is then valid."""
        checker, known = self._checker, self._checker.design.arms
        spelt = {loosely(str(arm)) for arm in known}
        if not (new := [arm for arm in log.detected.named_in(record) if loosely(arm) not in spelt]):
            return False
        try:
            design = replace(checker.design, arms=(*known, *new))
        except InvalidDesign as error:
            raise InvalidEvent(str(error)) from None
        wider = checker_for(design, checker.fewest_arms, self.segments)
        try:
            log.read_for(wider, self._fill)
            log.events(record, 0, 0)
            self._checker = wider
        finally:
            for each in self._logs:
                each.read_for(self._checker, self._fill)
        log.source.note(f"{log.source.name}: arm {listing(new)} joins after the start.")
        return True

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
                log = self._logs[event.source]
                column = log.selection.fields.timestamp
                raise log.source.error(
                    f"{quote(column)} runs backwards, and the estimate depends on the order; sort "
                    f"with --order-by {column}, or pass --keep-order if the rows are in assignment "
                    "order",
                    event.offset,
                )
            if len(self._rows) >= min(every - self._accepted % every, _ROWS_IN_CHUNK):
                yield self._flush()
        yield self._flush()

    def _flush(self) -> Chunk:
        checker, rows = self._checker, b"".join(self._rows)
        if len(rows) < len(self._rows) * checker.row_size(False):
            rows = b"".join(checker.widened(row, False) for row in self._rows)
        self._rows.clear()
        return self._chunk(Columns.from_rows(rows, checker.design))

    def _chunk(self, events: Columns) -> Chunk:
        self._accepted += len(events.arms)
        self._pipeline.pass_over(sum(log.take_passed_over() for log in self._logs))
        counts = self._pipeline.current_counts()
        if self._order_is_given:
            counts.out_of_order = 0
        if any(log.selection.has_foreign_rewards for log in self._logs):
            counts.unmatched = 0
        return Chunk(
            events, self._checker.design.arms, counts, self._pipeline.matcher.unit_counts()
        )

    def _reject(self, log: LogFile, error: InvalidEvent, line: int) -> None:
        if not self._options.skip_invalid:
            advice = ""
            if isinstance(error, EmptyReward):
                advice = (
                    "; decide with --default-reward or --skip-invalid, or set --reward-window "
                    "if rewards come in rows of their own"
                )
            elif isinstance(error, WrongSum) and log.detected.form == "columns":
                columns = listing(log.reader.columns)
                advice = f". They were read from {columns}; if those are not the arms, use --arms"
            raise log.source.error(f"{error}{advice}", line) from None
        self._pipeline.counts.rejected += 1
        if self._pipeline.counts.rejected <= _SKIPS_SHOWN:
            log.source.note(f"Skipped {log.source.error(error, line)}")
