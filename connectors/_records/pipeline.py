"""From checked events to rows in assignment order. It knows nothing of files or Kafka."""

import heapq
import struct
from dataclasses import replace
from typing import Any

import msgspec

from streaming_ci._base.times import DAWN, SECOND, Clock
from streaming_ci._events import EventChecker
from streaming_ci._join import IdMatcher, JoinRules, Matcher, Release, UnitMatcher
from streaming_ci._report import Counts

from .events import ASSIGNMENT, DEFAULTED, REWARD, Event

GRACE = 5 * SECOND


class SavedPipeline(msgspec.Struct):
    held: list[Event]
    matcher: Any
    counts: Counts
    latest: int
    clock: tuple[int, int]


class Pipeline:
    """Orders and joins the events of one experiment.

    A watermark is a time before which no event is still expected. Advancing to a and then to b is
    the same as advancing to b, so a replay needs only the watermark at which each event came.
    """

    def __init__(self, rules: JoinRules, checker: EventChecker, release: Release) -> None:
        self.counts = Counts()
        kind = IdMatcher if rules.unit is None else UnitMatcher
        self.matcher: Matcher = kind(rules, checker, release, self.counts)
        self._held: list[Event] = []
        self._held_rewards = 0
        self._latest = DAWN  # of the assignments and observations taken from `_held`
        self._clock = Clock()  # of those that passed straight through

    @property
    def queues(self) -> tuple[int, int]:
        """How many events wait for their turn, and how many for their match."""
        return len(self._held), self.matcher.backlog

    @property
    def size(self) -> int:
        """How many entries `save` gives."""
        return len(self._held) + self.matcher.size

    def current_counts(self) -> Counts:
        pending = len(self._held) - self._held_rewards + self.matcher.pending
        return replace(self.counts, pending=pending)

    @property
    def units(self) -> int:
        return self.matcher.units if isinstance(self.matcher, UnitMatcher) else 0

    def pass_over(self, records: int) -> None:
        """Count actions that are of no use to the experiment."""
        if isinstance(self.matcher, UnitMatcher):
            self.matcher.pass_over(records)

    def pass_through(self, event: Event) -> None:
        """Take an event that is in order by its place. Its time is DAWN if it has none."""
        time = event.time
        if time != DAWN and event.kind != REWARD and not self.matcher.knows(event.id):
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
        if not (isinstance(self.matcher, IdMatcher) and self.matcher.remember_new(ids)):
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
        held, matcher = self._held, self.matcher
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
        return SavedPipeline(self._held, self.matcher.save(), self.counts, self._latest, clock)

    def load(self, saved: SavedPipeline) -> None:
        self._held = sorted(saved.held)
        self._held_rewards = sum(event.kind == REWARD for event in saved.held)
        self.matcher.load(saved.matcher)
        self.counts = self.matcher.counts = saved.counts
        self._latest = saved.latest
        self._clock = Clock(*saved.clock)

    def _take(self, event: Event) -> None:
        id, time, payload = event.id, event.time, event.payload
        matcher = self.matcher
        if not isinstance(payload, bytes):
            payload = struct.pack("<d", payload)
        if event.kind == REWARD:
            assert id is not None
            matcher.reward(id, time, payload, event.action_id)
        elif event.kind == ASSIGNMENT:
            assert id is not None
            matcher.assign(id, time, payload)
        else:
            assert isinstance(matcher, IdMatcher)
            if event.kind == DEFAULTED and not matcher.knows(id):
                self.counts.defaulted += 1
            matcher.observe(id, time, payload)
