"""From checked events to rows in assignment order. It knows nothing of files or Kafka."""

import bisect
import heapq
import itertools
import operator
import struct
from collections import Counter
from collections.abc import Callable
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
    leader: str | None = None  # which has saved what they share


class _Line:
    """The events that wait for their turn, and the pipelines that they are for, by name."""

    def __init__(self, member: "Pipeline", held: list[Event]) -> None:
        self.members, self.held = {member.name: member}, sorted(held)
        self.assignments = _assignments_among(held)


class Pipeline:
    """Orders and joins the events of one experiment.

    A watermark is a time before which no event is still expected. Advancing to a and then to b is
    the same as advancing to b, so a replay needs only the watermark at which each event came.

    Experiments with units may share their line. Whatever holds events or advances one of them then
    does so for all.
    """

    def __init__(self, rules: JoinRules, checker: EventChecker, release: Release) -> None:
        self.name, self.counts = checker.design.name, Counts()
        kind = IdMatcher if rules.unit is None else UnitMatcher
        self.matcher: Matcher = kind(rules, checker, release, self.counts)
        self._line = _Line(self, [])
        self._unseen = 0  # counted, though their windows ended after the last record
        self.first_out_of_order: Event | None = None
        self._latest = DAWN  # of the assignments and observations taken from the line
        self._clock = Clock()  # of those that passed straight through

    @property
    def queues(self) -> tuple[int, int]:
        """How many events wait for their turn, and how many for their match."""
        return len(self._line.held), self.matcher.backlog

    @property
    def size(self) -> int:
        """How many entries `save` gives."""
        return len(self._line.held) * (self.leader == self.name) + self.matcher.size

    @property
    def leader(self) -> str:
        return next(iter(self._line.members))

    @property
    def members(self) -> list["Pipeline"]:
        """Those that share its line, itself among them."""
        return list(self._line.members.values())

    def current_counts(self) -> Counts:
        self.matcher.settle()
        held = self._line.assignments[None] + self._line.assignments[self.name]
        return replace(self.counts, pending=held + self.matcher.pending)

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
        self._line.assignments += _assignments_among(events)
        if len(events) * _FEW < len(self._line.held):
            for event in events:
                heapq.heappush(self._line.held, event)
            self.advance(watermark)
            return
        ordered = sorted(
            self._line.held + events, key=_TIME
        )  # which makes the full sort a quick one
        ordered.sort()
        ready = bisect.bisect_left(ordered, watermark, key=_TIME)
        self._line.held = ordered[ready:]  # a sorted list is a heap
        self._take_in_order(ordered[:ready])
        self.matcher.advance(watermark)

    def hold_sorted(self, events: Events, sources: Whole, offsets: Whole, watermark: int) -> None:
        """The same for a stream that is all in order of time, so that needs no check."""
        ready = int(events.times.searchsorted(watermark))
        if ready and isinstance(self.matcher, UnitMatcher):
            held, self._line.held = sorted(self._line.held), list[Event]()
            self._take_in_order(held)
            self.matcher.take(events.take(slice(ready)).of_units(watermark))
            events = events.take(slice(ready, None))
            sources, offsets = sources[ready:], offsets[ready:]
        self.hold(events.each(sources, offsets), watermark)

    def advance(self, watermark: int) -> None:
        held, ready = self._line.held, []
        while held and held[0].time < watermark:
            ready.append(heapq.heappop(held))
        if ready:
            self._take_in_order(ready)
        self.matcher.advance(watermark)

    def close_unseen(self, until: int, room: Callable[[str], int]) -> None:
        """Advance through a time that the log does not show. `room` is left in each horizon."""
        before = [
            (it, it.matcher.pending, it.counts.defaulted, room(it.name)) for it in self.members
        ]
        self.advance(until)
        for own, pending, defaulted, left in before:
            closed = min(pending - own.matcher.pending, max(left, 0))
            by_id = isinstance(own.matcher, IdMatcher)  # where one that has its reward is complete
            own._unseen += min(closed, own.counts.defaulted - defaulted) if by_id else closed

    def warnings(self, step: int) -> list[Caution]:
        return [caution("open_windows")] if self._unseen > NOTABLE_SHARE * step else []

    def save(self) -> SavedPipeline:
        clock = self._clock.time, self._clock.last
        held, leader = (self._line.held, None) if self.leader == self.name else ([], self.leader)
        own = self.matcher.save(), self.counts, self._latest, clock, self._unseen
        return SavedPipeline(held, *own, leader)

    def load(self, saved: SavedPipeline) -> None:
        self._line = _Line(self, saved.held)
        self.matcher.load(saved.matcher)
        self.counts = self.matcher.counts = saved.counts
        self._latest, self._unseen = saved.latest, saved.unseen
        self._clock = Clock(*saved.clock)

    def may_join(self, leader: "Pipeline") -> bool:
        """Both must have read the same records. Their lines can still differ by the clock."""
        own, theirs = (sorted(filter(_is_shared, each._line.held)) for each in (self, leader))
        counts = self.matcher.unit_counts()
        has_read = self._line.held or self.units or self.matcher.size or (counts and counts.ignored)
        return own == theirs or not has_read

    def has_waiting(self, since: int) -> bool:
        """What a shared line holds from before its start is not its own."""
        return self.matcher.backlog > 0 or any(each.time >= since for each in self._line.held)

    def join(self, leader: "Pipeline") -> None:
        assert isinstance(self.matcher, UnitMatcher) and isinstance(leader.matcher, UnitMatcher)
        line = leader._line
        for pipeline in (self, leader) if len(line.members) == 1 else (self,):
            for event in itertools.filterfalse(_is_shared, pipeline._line.held):
                event.experiment = event.experiment or pipeline.name
        held = [*line.held, *itertools.filterfalse(_is_shared, self._line.held)]
        line.held, line.assignments = sorted(held), _assignments_among(held)
        self._line, line.members[self.name] = line, self
        self.matcher.join(leader.matcher)

    def leave(self) -> None:
        """The others must leave too."""
        if len(self._line.members) > 1 and isinstance(self.matcher, UnitMatcher):
            own = [each for each in self._line.held if each.experiment in (None, self.name)]
            self._line = _Line(self, own)
            self.matcher.leave()

    def respell_ids(self) -> None:
        """Of a state from before format 3."""
        if isinstance(self.matcher, IdMatcher):
            self.matcher.respell_ids()
            for event in self._line.held:
                event.id = event.id and plain_id(event.id)

    def _take_in_order(self, events: list[Event]) -> None:
        advance, members = self.matcher.advance, self._line.members
        self._line.assignments -= _assignments_among(events)
        for event in events:
            time, own = event.time, self if event.experiment is None else members[event.experiment]
            advance(time)
            if event.kind == REWARD:
                pass
            elif time >= own._latest:
                own._latest = time
            elif not (own.matcher.knows(event.id) or own.matcher.knows(event.alias)):
                own._out_of_order(event)
            own._take(event)

    def _out_of_order(self, event: Event) -> None:
        self.counts.out_of_order += 1
        self.first_out_of_order = self.first_out_of_order or event

    def _take(self, event: Event) -> None:
        id, time, payload = event.id, event.time, event.payload
        matcher = self.matcher
        if not isinstance(payload, bytes):
            payload = struct.pack("<d", payload)
        if event.kind == REWARD and event.experiment is None:
            matcher.reward(id or "", time, payload, event.action_id, event.dated, event.alias)
        elif event.kind == REWARD:
            assert isinstance(matcher, UnitMatcher)
            matcher.reward(id or "", time, payload, event.action_id, event.dated, event.alias, True)
        elif event.kind == ASSIGNMENT:
            assert id is not None
            matcher.assign(id, time, payload, event.alias)
        else:
            assert isinstance(matcher, IdMatcher)
            if event.kind == DEFAULTED and not matcher.knows(id):
                self.counts.defaulted += 1
            matcher.observe(id, time, payload)


def _assignments_among(events: list[Event]) -> Counter[str | None]:
    return Counter([event.experiment for event in events if event.kind != REWARD])


def _is_shared(event: Event) -> bool:
    return event.kind == REWARD and event.experiment is None
