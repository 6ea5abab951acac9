"""Reading a shard's partitions as one stream, in an order that fetch timing cannot change.

Work goes in rounds. A round starts from fresh end offsets, its frontier, and takes every record
before them, always from the partition whose clock is furthest behind. So it waits for a partition
with unread records or an open transaction, and not for an idle one.
"""

import heapq
from collections import deque
from collections.abc import Callable, Collection, Mapping

from streaming_ci._base.times import DAWN, NEVER, Clock

from ._clients import Message, Partition
from ._state import Place

_PAUSE_AT_RECORDS = 12_000
_PAUSE_AT_BYTES = 64 << 20


class Lane:
    """One input partition: the records fetched but not yet taken, and its clock."""

    def __init__(self, place: Place, topic_rank: int) -> None:
        self.partition: Partition = place.topic, place.partition
        self.source = topic_rank << 32 | place.partition  # sorts as (topic, partition)
        self.clock = Clock(*place.clock)
        self.queue: deque[Message] = deque()
        self.fetched = self.frontier = place.offset
        self.paused = False
        self._bytes = 0  # fetched since the queue was last empty

    @property
    def offset(self) -> int:
        """Where a restart must go on from."""
        return self.queue[0].offset if self.queue else self.fetched

    def receive(self, messages: list[Message], position: int) -> None:
        size = sum([len(message.value or b"") for message in messages])
        self._bytes = size + (self._bytes if self.queue else 0)
        self.queue.extend(messages)
        self.fetched = position

    def wants_pause(self) -> bool:
        limit = _PAUSE_AT_RECORDS // 2 if self.paused else _PAUSE_AT_RECORDS
        return len(self.queue) > limit or (bool(self.queue) and self._bytes > _PAUSE_AT_BYTES)

    def place(self) -> Place:
        return Place(*self.partition, self.offset, (self.clock.time, self.clock.last))


# Takes a record at a watermark, and gives its event's time, or None to leave the clock alone.
Handler = Callable[[Lane, Message, int], int | None]


class Merger:
    def __init__(self, places: list[Place], grace: int, watermark: int = DAWN) -> None:
        topics = sorted({place.topic for place in places})
        self.lanes = [Lane(place, topics.index(place.topic)) for place in places]
        self.watermark = watermark
        self.events = 0  # usable ones, in this round
        self._grace = grace
        self._wall, self._latest = DAWN, NEVER
        self._unsettled: Collection[Partition] = ()

    def start_round(
        self,
        frontier: Mapping[Partition, int],
        wall: int,
        unsettled: Collection[Partition],
        ceiling: int,
    ) -> None:
        """Time stops at `ceiling`, and at the open transaction of an unsettled partition."""
        for lane in self.lanes:
            # A partition that was added after a drain began has no part in it.
            lane.frontier = frontier.get(lane.partition, 0)
        self._wall, self._unsettled, self._latest = wall, unsettled, ceiling
        self.events = 0

    def run(self, handle: Handler) -> bool:
        """Take what can be taken now. True once the round is complete."""
        behind = [
            (lane.clock.time, lane.source, lane)
            for lane in self.lanes
            if lane.offset < lane.frontier
        ]
        heapq.heapify(behind)
        while behind:
            lane = heapq.heappop(behind)[2]
            # It goes on until another is further behind. A tie goes to the earlier partition.
            turn_ends = behind[0][0] + (lane.source < behind[0][1]) if behind else NEVER
            self._take(lane, turn_ends, handle)
            if lane.offset < lane.frontier:
                if lane.clock.time < turn_ends:
                    return False  # it is the furthest behind, and has nothing fetched
                heapq.heappush(behind, (lane.clock.time, lane.source, lane))
        reached = max(lane.clock.time for lane in self.lanes)
        self.watermark = max(self.watermark, min(reached, self._ceiling()) - self._grace)
        return True

    def _take(self, lane: Lane, turn_ends: int, handle: Handler) -> None:
        queue, clock, frontier = lane.queue, lane.clock, lane.frontier
        ceiling = self._ceiling(lane) if self._unsettled else self._latest
        while queue and clock.time < turn_ends and queue[0].offset < frontier:
            mark = (clock.time if clock.time < ceiling else ceiling) - self._grace
            if mark > self.watermark:
                self.watermark = mark
            message = queue.popleft()
            time = handle(lane, message, self.watermark)
            if time is not None:
                # An event from after it was written or read comes from a bad clock. Two of those
                # in a row would close every window for good.
                written = self._wall if message.written is None else message.written * 1000
                if time - self._grace <= (written if 0 < written < self._wall else self._wall):
                    clock.see(time)
                    self.events += 1

    def _ceiling(self, but: Lane | None = None) -> int:
        stopped = (lane for lane in self.lanes if lane.partition in self._unsettled)
        return min([self._latest, *(lane.clock.time for lane in stopped if lane is not but)])
