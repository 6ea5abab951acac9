"""From checked events to rows in assignment order. It knows nothing of files or Kafka."""

import heapq
from collections.abc import Callable
from dataclasses import replace

import msgspec

from streaming_ci._base.times import DAWN, SECOND, Clock
from streaming_ci._join import JoinRules, Matcher, SavedMatcher
from streaming_ci._report import Counts

from .events import ASSIGNMENT, DEFAULTED, REWARD, Event

GRACE = 5 * SECOND


class SavedPipeline(msgspec.Struct):
    held: list[Event]
    matcher: SavedMatcher
    counts: Counts
    latest: int
    clock: tuple[int, int]


class Pipeline:
    """Orders and joins the events of one experiment.

    A watermark is a time before which no event is still expected. Advancing to a and then to b is
    the same as advancing to b, so a replay needs only the watermark at which each event came.
    """

    def __init__(self, rules: JoinRules, release: Callable[[bytes], None]) -> None:
        self.counts = Counts()
        self._matcher = Matcher(rules, release, self.counts)
        self._held: list[Event] = []
        self._held_rewards = 0
        self._latest = DAWN  # of the assignments and observations taken from `_held`
        self._clock = Clock()  # of those that passed straight through

    @property
    def queues(self) -> tuple[int, int]:
        """How many events wait for their turn, and how many for their match."""
        return len(self._held), self._matcher.backlog

    @property
    def size(self) -> int:
        """How many entries `save` gives."""
        return len(self._held) + self._matcher.size

    def current_counts(self) -> Counts:
        pending = len(self._held) - self._held_rewards + len(self._matcher.waiting)
        return replace(self.counts, pending=pending)

    def pass_through(self, event: Event) -> None:
        """Take an event that is in order by its place. Its time is DAWN if it has none."""
        time = event.time
        if time != DAWN and event.kind != REWARD and not self._matcher.knows(event.id):
            if time < self._clock.last or time < self._clock.time:
                self.counts.out_of_order += 1
            self._clock.see(time)
        self._take(event)

    def pass_by(self, ids: list[str], ends: list[int]) -> bool:
        """Note a run of observations, sorted by time, that reach the state another way.

        `ends` holds its first time and its last two, if it has times. False, with nothing noted,
        if one of them would count as repeated or out of order.
        """
        if ends and ends[0] < max(self._clock.last, self._clock.time):
            return False
        if not self._matcher.remember_new(ids):
            return False
        for time in ends:
            self._clock.see(time)
        return True

    def hold(self, event: Event, watermark: int) -> None:
        """Keep an event until the watermark passes it."""
        self.advance(watermark)
        heapq.heappush(self._held, event)
        self._held_rewards += event.kind == REWARD
        if event.time < watermark:
            self.advance(watermark)

    def advance(self, watermark: int) -> None:
        held, matcher = self._held, self._matcher
        while held and held[0].time < watermark:
            event = heapq.heappop(held)
            matcher.advance(event.time)
            if event.kind == REWARD:
                self._held_rewards -= 1
            elif event.time >= self._latest:
                self._latest = event.time
            elif not matcher.knows(event.id):
                self.counts.out_of_order += 1
            self._take(event)
        matcher.advance(watermark)

    def save(self) -> SavedPipeline:
        clock = self._clock.time, self._clock.last
        return SavedPipeline(self._held, self._matcher.save(), self.counts, self._latest, clock)

    def load(self, saved: SavedPipeline) -> None:
        self._held = sorted(saved.held)
        self._held_rewards = sum(event.kind == REWARD for event in saved.held)
        self._matcher.load(saved.matcher)
        self.counts = self._matcher.counts = saved.counts
        self._latest = saved.latest
        self._clock = Clock(*saved.clock)

    def _take(self, event: Event) -> None:
        id, time, payload = event.id, event.time, event.payload
        if not isinstance(payload, bytes):
            assert id is not None
            self._matcher.reward(id, time, payload)
        elif event.kind == ASSIGNMENT:
            assert id is not None
            self._matcher.assign(id, time, payload)
        else:
            if event.kind == DEFAULTED and not self._matcher.knows(id):
                self.counts.defaulted += 1
            self._matcher.observe(id, time, payload)
