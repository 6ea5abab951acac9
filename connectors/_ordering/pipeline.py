"""From checked events to rows in assignment order. It knows nothing of files or Kafka."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import msgspec

from streaming_ci._base.arrays import Whole
from streaming_ci._base.ids import PLACEHOLDER
from streaming_ci._base.times import DAWN, SECOND, Clock
from streaming_ci._decision import NOTABLE_SHARE, Caution, Counts, UnitCounts, caution

from .._addressing import ASSIGNMENT, REWARD, Event, Events, Observations
from .line import Line

GRACE = 5 * SECOND


class SavedPipeline(msgspec.Struct):
    """One experiment's part of a pipeline."""

    held: list[Event]
    matcher: Any
    counts: Counts
    latest: int
    clock: tuple[int, int]
    unseen: int = 0
    leader: str | None = None  # the experiment that has saved the events which they hold together


@dataclass
class Member:
    """What a pipeline keeps of one experiment, beside its join."""

    name: str
    counts: Counts = field(default_factory=Counts)
    latest: int = DAWN  # of the assignments and observations taken from the line
    clock: Clock = field(default_factory=Clock)  # of those that passed straight through
    unseen: int = 0  # counted, though their windows ended after the last record
    first_out_of_order: Event | None = None


class Usage(NamedTuple):
    """How much one experiment's join holds."""

    pending: int  # open windows
    backlog: int  # those, and the rewards that wait for their assignments
    size: int  # what saving it costs, in events
    units: int = 0


class Pipeline(ABC):
    """Orders and joins the events of its `members`, which are experiments by name.

    A source feeds it with `hold` and `advance`, or with `pass_through` where events are in order as
    they stand. Each member's rows go to its own `Release`, at the latest on `settle`. An event is
    for the member that it names, or else for all.

    A watermark is a time before which no event is still expected. Advancing to a and then to b is
    the same as advancing to b, so a replay needs only the watermark at which each event came.
    """

    # Pipelines with equal keys may become one. None if it cannot share.
    sharing_key: Hashable | None = None

    def __init__(self, members: Iterable[Member], held: Iterable[Event]) -> None:
        self.members = {member.name: member for member in members}
        self.leader = next(iter(self.members))  # whose name stands for them all
        self.line = Line(held)

    def hold(self, events: list[Event], watermark: int) -> None:
        """Keep events that came together, until the watermark passes them."""
        self._take_in_order(self.line.exchange(events, watermark))
        self._advance_join(watermark)

    def hold_sorted(self, events: Events, sources: Whole, offsets: Whole, watermark: int) -> None:
        """Do the same for a stream that is all in order of time."""
        self.hold(events.each(sources, offsets), watermark)

    def advance(self, watermark: int) -> None:
        self.hold([], watermark)

    def pass_through(self, event: Event) -> None:
        """Take an event that is in order by its place. Its time is DAWN if it has none."""
        member = self.members[event.experiment or self.leader]
        is_ordered = event.time != DAWN and event.kind != REWARD and not _is_only_counted(event)
        if is_ordered and not self._knows(member.name, event.id):
            if event.time < member.clock.last or event.time < member.clock.time:
                _count_out_of_order(member, event)
            member.clock.see(event.time)
        self._take(event)

    def pass_many(self, run: Observations) -> bool:
        """Take a run at once if that is possible. If not, take none of it and give False."""
        return False

    def close(self, until: int) -> bool:
        """Advance, and tell whether that changed anything."""
        before = len(self.line), self._occupancy()
        self.advance(until)
        return (len(self.line), self._occupancy()) != before

    def close_unseen(self, until: int, room: Callable[[str], int]) -> None:
        """Advance through a time that the log does not show. `room` is left in each horizon."""
        before = {name: (self.counts(name), self.usage(name), room(name)) for name in self.members}
        self.advance(until)
        for name, (counts, usage, left) in before.items():
            closed = min(usage.pending - self.usage(name).pending, max(left, 0))
            defaulted = self.members[name].counts.defaulted - counts.defaulted
            self.members[name].unseen += self._incomplete(closed, defaulted)

    def counts(self, name: str) -> Counts:
        pending = self.line.assignments(name) + self.usage(name).pending
        return replace(self.members[name].counts, pending=pending)

    def warnings(self, name: str, step: int) -> list[Caution]:
        if self.members[name].unseen > NOTABLE_SHARE * step:
            return [caution("open_windows")]
        return []

    @property
    def size(self) -> int:
        """What saving all its members costs, in events."""
        return len(self.line) + sum(self.usage(name).size for name in self.members)

    def save(self, name: str) -> SavedPipeline:
        member, is_leader = self.members[name], name == self.leader
        return SavedPipeline(
            held=self.line.held if is_leader else [],
            matcher=self._save_join(name),
            counts=member.counts,
            latest=member.latest,
            clock=(member.clock.time, member.clock.last),
            unseen=member.unseen,
            leader=None if is_leader else self.leader,
        )

    @abstractmethod
    def settle(self) -> None:
        """Do any work that was put off, so that the released rows are up to date."""

    @abstractmethod
    def usage(self, name: str) -> Usage:
        """Settle, and tell how much a member's join holds."""

    @abstractmethod
    def unit_counts(self, name: str) -> UnitCounts | None: ...

    @abstractmethod
    def pass_over(self, name: str, records: int) -> None:
        """Count records that are of no use to a member."""

    @abstractmethod
    def separated(self) -> list["Pipeline"]:
        """Give each member a pipeline of its own. This one must not be used afterwards."""

    @abstractmethod
    def _take(self, event: Event) -> None: ...

    @abstractmethod
    def _advance_join(self, time: int) -> None: ...

    @abstractmethod
    def _knows(self, name: str, id: str | None) -> bool: ...

    @abstractmethod
    def _incomplete(self, closed: int, defaulted: int) -> int:
        """Tell how many of the windows that were closed unseen may have had more to come."""

    @abstractmethod
    def _occupancy(self) -> object:
        """Give something that differs whenever the clock has closed or forgotten anything."""

    @abstractmethod
    def _save_join(self, name: str) -> msgspec.Struct: ...

    def _take_in_order(self, events: list[Event]) -> None:
        advance, take = self._advance_join, self._take
        for event in events:
            advance(event.time)
            if event.kind != REWARD:
                self._check_order(event)
            take(event)

    def _check_order(self, event: Event) -> None:
        if _is_only_counted(event):
            return
        member = self.members[event.experiment or self.leader]
        if event.time >= member.latest:
            member.latest = event.time
        elif not (self._knows(member.name, event.id) or self._knows(member.name, event.alias)):
            _count_out_of_order(member, event)


def _is_only_counted(event: Event) -> bool:
    """Say whether it is an exposure of no unit, whose order does not matter."""
    return event.kind == ASSIGNMENT and event.id in (None, PLACEHOLDER)


def _count_out_of_order(member: Member, event: Event) -> None:
    member.counts.out_of_order += 1
    member.first_out_of_order = member.first_out_of_order or event
