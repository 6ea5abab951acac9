"""Some experiments, and how far they have come through a shard's partitions."""

import bisect
import itertools
import time
from collections.abc import Callable

import numpy as np

from streaming_ci._base.arrays import Mask, Whole
from streaming_ci._base.times import DAWN, SECOND

from .._addressing import Event, Events
from .._config import Config
from ._clients import Message, Partition
from ._dead_letters import DeadLetters
from ._history import HISTORY
from ._merge import Merger, Sample, Span
from ._retention import RetentionGuard
from ._schemas import RegistryDown
from ._source import Piece, TopicSource
from ._state import HOLD, IGNORE, PASS, REJECT, SUSPECT, Entry, Ledger, Position


class Cursor:
    """Hands events to the ledger, and gathers the dead letters and the counts for the next commit.

    Retention may have deleted the rewards of assignments from before `whole_from`. Of the cursors
    that read a partition, only the first keeps the records that no experiment can read.
    """

    def __init__(
        self,
        config: Config,
        ledger: Ledger,
        source: TopicSource,
        position: Position,
        whole_from: int,
        is_first: bool,
    ) -> None:
        self._ledger, self.source, self._position = ledger, source, position
        self._is_first = is_first
        self.names = source.book.names[: len(source.book.recipients)]
        self._retention = RetentionGuard(whole_from, position.places, self.names)
        grace = round(config.kafka.seconds("grace") * SECOND)
        self.merger = Merger(position.places, grace, position.watermark, self._read, self._take)
        self.dead_letters = DeadLetters(config.kafka.dead_letters)
        self.records = self.skipped = 0
        self.outage: str | None = None  # why its next records must wait
        self._next_try, self._closed_unseen = 0.0, (DAWN, DAWN)

    def run(self) -> Sample | None:
        """Take what can be taken now. Gives the round's sample once it is complete."""
        if (started := time.monotonic()) < self._next_try:
            return None
        try:
            sample, self.outage = self.merger.run(), None
        except RegistryDown as error:
            # A registry that hangs must not take most of the time of the other cursors.
            self._next_try = time.monotonic() + max(1.0, 4 * (time.monotonic() - started))
            sample, self.outage = None, str(error)
        return sample

    def close_windows(self, until: int) -> None:
        """By the wall clock. Of history that was loaded, the time since its end was never seen."""
        lanes, until = self.merger.lanes, max(until, self.merger.watermark)
        seen = max(max(lane.reach.time, lane.clock.last) for lane in lanes)
        loaded = min(max(lane.written for lane in lanes), until)
        if loaded - seen > HISTORY and (seen, loaded) != self._closed_unseen:
            self._ledger.close_windows(self.names, seen + 1)
            self._ledger.close_unseen(self.names, loaded)
            self._closed_unseen = seen, loaded
        self._ledger.close_windows(self.names, until)

    def position(self) -> Position:
        places = [lane.place() for lane in self.merger.lanes]
        return Position(
            places, self.merger.watermark, self.source.unnamed_go_to, self._position.since
        )

    def _read(self, partition: Partition, messages: list[Message]) -> Piece:
        piece = self._retention.checked(partition, self.source.read(partition, messages), messages)
        for number, trait in piece.routed.traits:
            if trait not in (known := self._ledger.tracked[self.names[number]].standing.traits):
                known.add(trait)
                self._ledger.needs_snapshot = True
        return piece

    def _take(self, spans: list[Span], marks: Callable[[Whole], Whole]) -> None:
        parts = []
        for span in spans:
            lane, piece, start, stop, clocks = span
            rows, routed = piece.places.searchsorted([start, stop]), piece.routed
            self._count(span, slice(*rows.tolist()))
            own = slice(*routed.events.rows.searchsorted(rows).tolist())
            events, owners = routed.events.take(own), routed.recipients[own]
            places, sources = piece.places[events.rows], np.full(events.size, lane.source)
            events = events._replace(rows=piece.serials(events.rows))
            parts.append((events, owners, clocks[places], sources, routed.shared[own]))
        found, *columns = zip(*parts, strict=True)
        events, book = Events.joined(found), self.source.book
        owners, clocks, sources, shared = map(np.concatenate, columns)
        if not events.size:
            return
        leaders = book.leaders[owners]
        if len(spans) > 1 or leaders.min() < leaders.max():
            order = np.lexsort((clocks, leaders))
            events = events.take(order)
            in_order = [each[order] for each in (owners, clocks, sources, shared, leaders)]
            owners, clocks, sources, shared, leaders = in_order
        waits = book.needs_time[leaders]
        if not waits.all():
            self._pass(events.select(~waits), leaders[~waits])
        if waits.any():
            events = events.select(waits)
            addressees = book.addressees(owners[waits], shared[waits])
            each = events.each(sources[waits], events.rows, addressees)
            self._hold(each, events.times, leaders[waits], marks(clocks[waits]))

    def _pass(self, events: Events, owners: Whole) -> None:
        ends = _ends(owners[1:] != owners[:-1])
        for owner, run in zip(
            owners[ends - 1].tolist(), events.observations(ends.tolist()), strict=True
        ):
            self._ledger.apply(Entry(PASS, self.names[owner], run=run))

    def _hold(self, events: list[Event], times: Whole, leaders: Whole, marks: Whole) -> None:
        """Hold those that came in time together, and each that is behind the watermark alone."""
        behind = times < marks
        ends = _ends((leaders[1:] != leaders[:-1]) | behind[1:] | behind[:-1])
        last = (column[ends - 1].tolist() for column in (leaders, marks, behind))
        for (start, end), leader, mark, alone in zip(
            itertools.pairwise([0, *ends.tolist()]), *last, strict=True
        ):
            if alone:
                entry = Entry(HOLD, self.names[leader], mark, events[start])
            else:
                entry = Entry(HOLD, self.names[leader], mark, events=events[start:end])
            self._ledger.apply(entry)

    def _count(self, span: Span, rows: slice) -> None:
        lane, piece, start, stop, _ = span
        self.records += stop - start
        self.skipped += int(piece.skipped[start:stop].sum())
        rejected, nobodys = piece.routed.rejected, piece.routed.addresses.unattributed
        suspects = {number: mask & nobodys for number, mask in rejected.items()}
        counted = {IGNORE: piece.routed.passed_over, REJECT: rejected, SUSPECT: suspects}
        for action, masks in counted.items():
            for number, mask in masks.items():
                if count := int(np.count_nonzero(mask[rows])):
                    self._ledger.apply(Entry(action, self.names[number], count))
        bounds = (
            bisect.bisect_left(piece.rejections, at, key=lambda each: each.place)
            for at in (start, stop)
        )
        rejections, failed = piece.rejections[slice(*bounds)], np.zeros(stop - start, np.bool_)
        for each in rejections:
            if self._is_first or not each.is_general:  # another has met those
                self.dead_letters.add(lane.partition, int(piece.offsets[each.place]), each)
            failed[each.place - start] = True
        outcomes = failed[failed | ~piece.skipped[start:stop]]
        reason = rejections[-1].reason if rejections else None
        lane.strikes = lane.strikes.after(outcomes, not failed.all(), reason)


def _ends(cut_after: Mask) -> Whole:
    return np.flatnonzero(np.append(cut_after, True)) + 1
