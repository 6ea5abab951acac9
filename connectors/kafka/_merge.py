"""Reading a shard's partitions as one stream, in an order that fetch timing cannot change.

Work goes in rounds. A round starts from fresh end offsets, its frontier, and takes every record
before them, always from the partition whose clock is furthest behind. So it waits for a partition
with unread records or an open transaction, and not for an idle one.
"""

import bisect
import functools
import time
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np

from streaming_ci._base.arrays import Whole
from streaming_ci._base.times import DAWN, NEVER, SECOND, Clock, now

from ._clients import Message, Partition
from ._history import Reach
from ._source import Piece
from ._state import Place

# Records are read in pieces, since each costs about a millisecond whatever its size.
_PIECE, _GATHER_SECONDS = 16_000, 0.25
_PAUSE_AT_BYTES = 32 << 20
# A record whose time is further ahead than this must not pass for how far a lane has been read.
_MOST_AHEAD = 10 * SECOND


class Sample(NamedTuple):
    """End offsets, and when they were asked for: by the wall clock and by the monotonic one."""

    frontier: Mapping[Partition, int]
    wall: int
    asked: float = 0.0
    # Since when the broker has been answering without a break.
    watched_since: float = 0.0
    ceiling: int = NEVER  # the time beyond which partitions may not be complete
    unsettled: Collection[Partition] = ()  # where time stops at an open transaction


class Span(NamedTuple):
    """Records from `start` to `stop` of a piece, and what their lane's clock showed before each."""

    lane: "Lane"
    piece: Piece
    start: int
    stop: int
    clocks: Whole


class Lane:
    """One input partition: the records fetched but not yet taken, and its clock."""

    def __init__(self, place: Place, topic_rank: int) -> None:
        self.partition: Partition = place.topic, place.partition
        self.source = topic_rank << 32 | place.partition  # sorts as (topic, partition)
        self.clock, self.written, self.strikes = Clock(*place.clock), place.written, place.strikes
        self.reach = Reach(place.latest, place.history_end)
        self.queue: list[Message] = []
        self.ahead: Span | None = None  # what has been read, and waits for its turn
        self.fetched = self.frontier = place.offset
        self.paused = False
        self._bytes, self._since = 0, 0.0  # of the queue, since it was last empty

    @property
    def offset(self) -> int:
        """Where a restart must go on from. Nothing past the frontier counts as reached."""
        if self.ahead:
            return int(self.ahead.piece.offsets[self.ahead.start])
        return min(self.unread, self.frontier)

    @property
    def unread(self) -> int:
        return self.queue[0].offset if self.queue else self.fetched

    def receive(self, messages: list[Message], position: int) -> None:
        if not self.queue:
            self._bytes, self._since = 0, time.monotonic()
        self._bytes += sum([len(message.value or b"") for message in messages])
        self.queue += messages
        self.fetched = position

    def wants_pause(self) -> bool:
        return len(self.queue) > _PIECE or (bool(self.queue) and self._bytes > _PAUSE_AT_BYTES)

    def next_messages(self) -> list[Message]:
        """Nothing, while more are about to come."""
        waited = time.monotonic() - self._since > _GATHER_SECONDS
        if not (self.fetched >= self.frontier or self.wants_pause() or waited):
            return []
        count = bisect.bisect_left(self.queue, self.frontier, key=lambda message: message.offset)
        return self.queue[:count]

    def take(self, stop: int) -> Span:
        assert self.ahead is not None
        span, piece = self.ahead._replace(stop=stop), self.ahead.piece
        self.ahead = self.ahead._replace(start=stop) if stop < self.ahead.stop else None
        times = piece.times[span.start : stop]
        self.clock.see_all(times[times != DAWN])
        written = min(int(piece.written[span.start : stop].max()), now() + _MOST_AHEAD)
        self.written = max(self.written, written)
        self.reach.take(piece.timestamps[span.start : stop], piece.written[span.start : stop])
        return span

    def place(self) -> Place:
        clock = self.clock.time, self.clock.last
        return Place(
            *self.partition,
            self.offset,
            clock,
            self.written,
            self.strikes,
            self.reach.latest,
            history_end=self.reach.save(),
        )


class Merger:
    """`read` says what records are, and `take` gets them with the watermark for each clock."""

    def __init__(
        self,
        places: list[Place],
        grace: int,
        watermark: int,
        read: Callable[[Partition, list[Message]], Piece],
        take: Callable[[list[Span], Callable[[Whole], Whole]], None],
    ) -> None:
        topics = sorted({place.topic for place in places})
        self.lanes = [Lane(place, topics.index(place.topic)) for place in places]
        self.watermark = watermark
        self.sample: Sample | None = None  # of the round in progress
        self.events = 0  # usable ones, in this round
        self._grace, self._read, self._take = grace, read, take

    @property
    def offsets(self) -> dict[Partition, int]:
        return {lane.partition: lane.offset for lane in self.lanes}

    def start_round(self, sample: Sample) -> None:
        for lane in self.lanes:
            # A partition that was added after a drain began has no part in it.
            lane.frontier = max(sample.frontier.get(lane.partition, 0), lane.frontier)
        self.sample, self.events = sample, 0

    def run(self) -> Sample | None:
        """Take what can be taken now. Gives the round's sample once it is complete."""
        if (sample := self.sample) is None:
            return None
        while spans := self._in_turn(sample):
            marks = functools.partial(self._marks, self._ceiling(sample))
            self._take(spans, marks)
            self.watermark = int(
                marks(np.array([each.clocks[each.stop - 1] for each in spans])).max()
            )
        if any(lane.offset < lane.frontier for lane in self.lanes):
            return None
        reached = np.array([lane.clock.time for lane in self.lanes])
        self.watermark, self.sample = int(self._marks(self._ceiling(sample), reached).max()), None
        return sample

    def _in_turn(self, sample: Sample) -> list[Span]:
        for lane in self.lanes:
            if lane.ahead is None and (messages := lane.next_messages()):
                lane.ahead = self._timed(lane, self._read(lane.partition, messages), sample.wall)
                del lane.queue[: len(messages)]
        # All stop for the one furthest behind that has more to come. A tie goes to the earlier.
        turns = [
            (int(lane.ahead.clocks[-1]) if lane.ahead else lane.clock.time, lane.source)
            for lane in self.lanes
            if lane.unread < lane.frontier
        ]
        (until, first), spans = min(turns, default=(NEVER, 0)), []
        for lane in self.lanes:
            if lane.ahead is not None:
                stop = int(lane.ahead.clocks[:-1].searchsorted(until + (lane.source <= first)))
                spans += [lane.take(stop)] if stop > lane.ahead.start else []
        return spans

    def _timed(self, lane: Lane, piece: Piece, wall: int) -> Span:
        # An event from after it was written or read comes from a bad clock. Two of those in a row
        # would close every window for good, and so would two strays at the end of loaded history.
        latest = np.where(piece.written > 0, np.minimum(piece.written, wall), wall)
        piece.times[piece.times - self._grace > latest] = DAWN
        piece.times[lane.reach.copy().take(piece.timestamps, piece.written)] = DAWN
        usable = piece.times != DAWN
        self.events += int(usable.sum())
        shown = Clock(lane.clock.time, lane.clock.last).see_all(piece.times[usable])
        return Span(lane, piece, 0, len(usable), shown[np.append(0, np.cumsum(usable))])

    def _marks(self, ceiling: int, clocks: Whole) -> Whole:
        marks: Whole = np.minimum(clocks, ceiling) - self._grace
        return marks.clip(self.watermark)

    def _ceiling(self, sample: Sample) -> int:
        stopped = (lane for lane in self.lanes if lane.partition in sample.unsettled)
        return min([sample.ceiling, *(lane.clock.time for lane in stopped)])
