"""From checked events to rows in assignment order. It knows nothing of files or Kafka."""

import bisect
import heapq
import operator
import struct
from dataclasses import replace
from typing import Any

import msgspec

from streaming_ci._base.arrays import Whole
from streaming_ci._base.times import DAWN, SECOND, Clock
from streaming_ci._events import EventChecker
from streaming_ci._join import IdMatcher, JoinRules, Matcher, Release, UnitMatcher, plain_id
from streaming_ci._report import NOTABLE_SHARE, Caution, Counts, caution

from .._addressing import ASSIGNMENT, DEFAULTED, REWARD, Event, Events, Observations

GRACE = 5 * SECOND
_TIME = operator.attrgetter("time")
_FEW = 10  # with this many held for each new event, sorting them all costs more than the heap


class SavedPipeline(msgspec.Struct):
    held: list[Event]
    matcher: Any
    counts: Counts
    latest: int
    clock: tuple[int, int]
    unseen: int = 0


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
        self._unseen = 0  # counted, though their windows ended after the last record
        self.first_out_of_order: Event | None = None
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
        self.matcher.settle()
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
                self._out_of_order(event)
            self._clock.see(time)
        self._take(event)

    def pass_many(self, run: Observations) -> bool:
        """Take them at once. False, with none taken, if one is repeated or out of order."""
        times = [each for each in run.times if each != DAWN] if DAWN in run.times else run.times
        if times and (times[0] < max(self._clock.last, self._clock.time) or times != sorted(times)):
            return False
        assert isinstance(self.matcher, IdMatcher)
        if not self.matcher.observe_many(run.ids, run.rows):
            return False
        for time in times[-2:]:
            self._clock.see(time)
        return True

    def hold(self, events: list[Event], watermark: int) -> None:
        """Keep events that came together, until the watermark passes them."""
        self._held_rewards += _rewards_among(events)
        if len(events) * _FEW < len(self._held):
            for event in events:
                heapq.heappush(self._held, event)
            self.advance(watermark)
            return
        ordered = sorted(self._held + events, key=_TIME)  # which makes the full sort a quick one
        ordered.sort()
        ready = bisect.bisect_left(ordered, watermark, key=_TIME)
        self._held = ordered[ready:]  # a sorted list is a heap
        self._take_in_order(ordered[:ready])
        self.matcher.advance(watermark)

    def hold_sorted(self, events: Events, sources: Whole, offsets: Whole, watermark: int) -> None:
        """The same for a stream that is all in order of time, so that needs no check."""
        ready = int(events.times.searchsorted(watermark))
        if ready and isinstance(self.matcher, UnitMatcher):
            held, self._held = sorted(self._held), []
            self._take_in_order(held)
            self.matcher.take(events.take(slice(ready)).of_units(watermark))
            events = events.take(slice(ready, None))
            sources, offsets = sources[ready:], offsets[ready:]
        self.hold(events.each(sources, offsets), watermark)

    def advance(self, watermark: int) -> None:
        held, ready = self._held, []
        while held and held[0].time < watermark:
            ready.append(heapq.heappop(held))
        if ready:
            self._take_in_order(ready)
        self.matcher.advance(watermark)

    def close_unseen(self, until: int, room: int) -> None:
        """Advance through a time that the log does not show, with `room` left in the horizon."""
        pending, defaulted = self.matcher.pending, self.counts.defaulted
        self.advance(until)
        closed = min(pending - self.matcher.pending, max(room, 0))
        by_id = isinstance(self.matcher, IdMatcher)  # where one that has its reward is complete
        self._unseen += min(closed, self.counts.defaulted - defaulted) if by_id else closed

    def warnings(self, step: int) -> list[Caution]:
        return [caution("open_windows")] if self._unseen > NOTABLE_SHARE * step else []

    def save(self) -> SavedPipeline:
        clock = self._clock.time, self._clock.last
        return SavedPipeline(
            self._held, self.matcher.save(), self.counts, self._latest, clock, self._unseen
        )

    def load(self, saved: SavedPipeline) -> None:
        self._held = sorted(saved.held)
        self._held_rewards = _rewards_among(saved.held)
        self.matcher.load(saved.matcher)
        self.counts = self.matcher.counts = saved.counts
        self._latest, self._unseen = saved.latest, saved.unseen
        self._clock = Clock(*saved.clock)

    def respell_ids(self) -> None:
        """Of a state from before format 3."""
        if isinstance(self.matcher, IdMatcher):
            self.matcher.respell_ids()
            for event in self._held:
                event.id = event.id and plain_id(event.id)

    def _take_in_order(self, events: list[Event]) -> None:
        matcher, take = self.matcher, self._take
        self._held_rewards -= _rewards_among(events)
        for event in events:
            time = event.time
            matcher.advance(time)
            if event.kind == REWARD:
                pass
            elif time >= self._latest:
                self._latest = time
            elif not (matcher.knows(event.id) or matcher.knows(event.alias)):
                self._out_of_order(event)
            take(event)

    def _out_of_order(self, event: Event) -> None:
        self.counts.out_of_order += 1
        self.first_out_of_order = self.first_out_of_order or event

    def _take(self, event: Event) -> None:
        id, time, payload = event.id, event.time, event.payload
        matcher = self.matcher
        if not isinstance(payload, bytes):
            payload = struct.pack("<d", payload)
        if event.kind == REWARD:
            matcher.reward(id or "", time, payload, event.action_id, event.dated, event.alias)
        elif event.kind == ASSIGNMENT:
            assert id is not None
            matcher.assign(id, time, payload, event.alias)
        else:
            assert isinstance(matcher, IdMatcher)
            if event.kind == DEFAULTED and not matcher.knows(id):
                self.counts.defaulted += 1
            matcher.observe(id, time, payload)


def _rewards_among(events: list[Event]) -> int:
    return [event.kind for event in events].count(REWARD)
