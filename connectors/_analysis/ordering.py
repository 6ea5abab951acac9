"""From a log's checked events to accepted ones, joined and in assignment order."""

from collections.abc import Iterable, Iterator

import numpy as np

from streaming_ci._base.arrays import Whole
from streaming_ci._base.atomic import Writes, at_once
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import quote
from streaming_ci._base.times import DAWN, NEVER, Clock, iso, now
from streaming_ci._decision import NOTABLE_SHARE, Caution, caution
from streaming_ci._events import Columns, EventChecker

from .._addressing import OBSERVATION
from .._batches import contents
from .._ordering import GRACE, pipeline_for
from .._reading import doubts
from .accepted import Chunk
from .event_stream import EventStream
from .log import Log
from .placed import Placed
from .row_order import RowOrder
from .settings import Settings

_EVENTS_AT_ONCE = 1 << 16


class Ordering:
    """For one of a stream's recipients, by its number."""

    def __init__(self, log: Log, stream: EventStream, number: int, settings: Settings) -> None:
        self._log, self._settings, self._stream, self._number = log, settings, stream, number
        self._tally, self._rules = stream.tallies[number], stream.recipients[number].rules
        self._joined = self._rules.reward_window is not None
        self._is_windowless = settings.requests[number].is_windowless
        self._order = RowOrder(log, stream, number, settings, self._doubt)
        self._released: list[tuple[bytes, int]] = []
        self._name = self._checker.design.name
        self._pipeline = pipeline_for(self._rules, self._checker, self._release)
        self._clock, self._doubts = Clock(), dict[str, Caution]()
        self._accepted = self._ids = 0

    @property
    def _checker(self) -> EventChecker:
        """With the arms that have joined so far."""
        return self._stream.recipients[self._number].checker

    def _release(self, rows: bytes, size: int, along: Writes = ()) -> None:
        self._released.append((rows, size))
        at_once(along)

    def chunks(self, parts: Iterable[Placed]) -> Iterator[Chunk]:
        """The last chunk, which may be empty, has the final counts."""
        size = min(self._settings.every or _EVENTS_AT_ONCE, _EVENTS_AT_ONCE)
        for part in self._order.arranged(parts):
            for start in range(0, len(part.keys), size):
                self._feed(part.take(slice(start, start + size)))
                yield self._flush()
        yield from self._finish()

    def _feed(self, part: Placed) -> None:
        pipeline, events = self._pipeline, part.events
        self._ids += events.size - events.ids.null_count
        if not self._joined:
            if self._order.is_given:
                events = events._replace(times=np.full(events.size, DAWN))
            # After a sort, some may be from before an arm was added.
            whole = contents(events.payloads)[1] == self._checker.row_size(False)
            plain = (whole & (events.kinds == OBSERVATION)).all()
            if not (plain and pipeline.pass_many(*events.observations([events.size]))):
                for event in events.each(part.files, part.serials):
                    pipeline.pass_through(event)
        elif self._order.is_given:
            end = self._end()
            for event in events.each(part.files, part.serials):
                self._see(np.array([event.time]))
                pipeline.pass_through(event)
                pipeline.advance(self._watermark(end))
        elif self._is_windowless:  # no window closes, so no event need wait
            pipeline.hold_sorted(events, part.files, part.serials, int(events.times[-1]) + 1)
        elif self._order.is_by_time:
            self._see(events.times)
            pipeline.hold_sorted(events, part.files, part.serials, self._watermark(self._end()))
        else:
            self._see(events.times)
            pipeline.hold(events.each(part.files, part.serials), self._watermark(self._end()))
        behind = pipeline.members[self._name].first_out_of_order
        if behind is not None and not self._order.is_given:
            where, column = self._stream.places[behind.source]
            raise InvalidEvent(
                f"{where} {part.lines[(part.serials == behind.offset).argmax()]}: {quote(column)} "
                "runs backwards, and the estimate depends on the order; sort with --order-by "
                f"{column}, or pass --keep-order if the rows are in assignment order"
            )

    def _see(self, times: Whole) -> None:
        self._clock.see_all(times[times <= now()])  # a time in the future is somebody's bad clock

    def _end(self) -> int:
        """Give the time up to which the log is known to be whole."""
        as_of = self._settings.as_of
        return self._stream.end.time if as_of == NEVER else as_of

    def _watermark(self, end: int) -> int:
        return min(self._clock.time, end) - GRACE

    def warnings(self, step: int) -> list[Caution]:
        """What only the log can tell of the experiment, at that step."""
        coarse = [caution("rounded_propensities")] * (self._tally.coarse > NOTABLE_SHARE * step)
        found = [*self._pipeline.warnings(self._name, step), *doubts(self._tally.traits), *coarse]
        if self._tally.repeats.warning is not None:
            found.append(self._tally.repeats.warning)
        return [*found, *self._doubts.values(), *self._log.doubts.values()]

    def _doubt(self, warning: Caution) -> None:
        """Tell the user of a warning that is about this experiment alone."""
        self._log.note(warning.message)
        self._doubts[warning.code] = warning

    def _finish(self) -> Iterator[Chunk]:
        """The log is over, so the windows that had passed when it was exported are closed."""
        pipeline, rules, as_of = self._pipeline, self._rules, self._settings.as_of
        pipeline.advance(NEVER if self._is_windowless else self._end() + 1)
        yield self._flush()
        if as_of == NEVER:
            pipeline.close_unseen(now(), lambda _: self._checker.design.horizon - self._accepted)
            self._note_strays()
        last, first = self._flush(), self._log.first.selection
        is_empty = not self._accepted + last.counts.pending
        if is_empty and last.units is not None and last.units.unlogged:
            raise self._log.first.detected.no_propensities()
        if self._settings.config and is_empty:
            name = quote(self._checker.design.name)
            self._doubt(caution("no_events", name=name, contents=first.contents()))
        if not self._joined and 0 < self._accepted == last.counts.defaulted:
            raise first.header.missing("reward in any row", "name it with --reward-column")
        if rules.unit is None and min(self._ids, self._accepted) > rules.id_memory:
            self._doubt(caution("unchecked_repeats", rows=rules.id_memory))
        if self._tally.rounded:
            self._log.note(
                f"In {self._tally.rounded:,} rows the propensities sum to 1 only as far as their "
                "digits go, so they were rescaled."
            )
        yield last

    def _note_strays(self) -> None:
        end = self._stream.end
        if end.strays and self._pipeline.members[self._name].unseen:
            self._log.note(
                f"The log is taken to end at {iso(end.time)}, since only {end.strays:,} record(s) "
                "follow, after a long silence. If it was exported later, say when with --as-of."
            )

    def _flush(self) -> Chunk:
        tally, pipeline, checker = self._tally, self._pipeline, self._checker
        pipeline.settle()
        today = checker.row_size(False)
        rows = [
            each if size == today else checker.widened(each, False, size)
            for each, size in self._released
        ]
        events, self._released = Columns.from_rows(b"".join(rows), checker.design), []
        self._accepted += len(events.arms)
        pipeline.pass_over(self._name, tally.passed_over)
        tally.passed_over, counts = 0, pipeline.counts(self._name)
        counts.rejected, counts.unattributed = tally.rejected, tally.unattributed
        if self._order.is_given:
            counts.out_of_order = 0
        if self._stream.has_foreign_rewards:
            counts.unmatched = 0
        units = pipeline.unit_counts(self._name)
        return Chunk(events, checker.design.arms, counts, units, tally.repeats.cluster_size)
