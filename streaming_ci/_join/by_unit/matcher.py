"""The join for units, as one experiment sees it."""

import functools
from typing import Any

import msgspec

from ..._events import EventChecker
from ..._report import Counts, UnitCounts
from ..matching import Release
from ..rules import JoinRules
from .cohort import SavedUnits, Units, no_units
from .digests import digests_of
from .events import EVERYONE, UnitEvents, encoded
from .outsiders import NO_OUTSIDERS, OUTSIDERS_ACTIONS, Outsiders
from .stream import UnitStream


class UnitMatcher:
    """A `Matcher` of one experiment's `Units`, on a stream that it may share with others.

    Events that come singly wait in a queue. Whatever reads the matcher calls `settle` first, and
    so must whatever reads `counts` or the rows that it releases.
    """

    _stream: UnitStream

    def __init__(
        self, rules: JoinRules, checker: EventChecker, release: Release, counts: Counts
    ) -> None:
        assert rules.reward_window is not None
        self._make = functools.partial(Units, checker.design, rules.reward_window, release)
        self._adopt(counts, no_units(checker.design.measured))

    @property
    def counts(self) -> Counts:
        return self._units.counts

    @counts.setter
    def counts(self, counts: Counts) -> None:
        self._units.counts = counts

    @property
    def pending(self) -> int:
        self.settle()
        return self._units.pending

    @property
    def units(self) -> int:
        self.settle()
        return len(self._units)

    @property
    def size(self) -> int:
        self.settle()
        return self._units.size + len(self._stream.outsiders) * (self._number == 0)

    @property
    def backlog(self) -> int:
        return self.pending + max(len(self._stream.outsiders) - OUTSIDERS_ACTIONS, 0)

    def has_pending(self, least: int) -> bool:
        most = self._units.pending + len(self._stream.queue.assigned)
        return most >= least and self.pending >= least

    def has_units(self, least: int) -> bool:
        if len(self._units) < least <= len(self._units) + len(self._stream.queue.assigned):
            self.settle()
        return len(self._units) >= least

    def unit_counts(self) -> UnitCounts:
        self.settle()
        return self._units.unit_counts(self._stream.outsiders.kept)

    def knows(self, key: str | None) -> bool:
        queue = self._stream.queue
        if key is None or (self._number, key) in queue.assigned:
            return key is not None
        if key in queue.paired:
            self.settle()
        return bool(self._units.links.units_of(digests_of([encoded(key)]))[0] >= 0)

    def pass_over(self, records: int) -> None:
        """Count records that are of no metric's kind."""
        self._units.pass_over(records)

    def assign(self, key: str, time: int, assignment: bytes, alias: str | None = None) -> None:
        queue = self._stream.with_room()
        queue.add(time, True, False, key, alias or "", "", assignment, self._number)

    def reward(
        self,
        key: str,
        time: int,
        reward: bytes,
        id: str | None = None,
        dated: bool = False,
        alias: str | None = None,
        is_own: bool = False,
    ) -> None:
        """The key is empty if the action names no unit, and the reward if it is only a link."""
        queue, addressee = self._stream.with_room(), self._number if is_own else EVERYONE
        queue.add(time, False, dated, key, alias or "", id or "", reward, addressee)

    def advance(self, time: int) -> None:
        self._stream.queue.advance(time)

    def settle(self) -> None:
        self._stream.settle()

    def take(self, events: UnitEvents) -> None:
        self._stream.take(events)

    def count_from(self, start: int) -> None:
        self._units.start = start

    def join(self, leader: "UnitMatcher") -> None:
        """It must be alone, and stand at the same place in the same stream."""
        self._number = len(leader._stream.members)
        leader._stream.absorb(self._stream)
        self._stream = leader._stream

    def leave(self) -> None:
        """The others must leave too."""
        self._stream, self._number = self._stream.alone(self._units), 0

    def save(self) -> SavedUnits:
        self.settle()
        return self._units.save(NO_OUTSIDERS if self._number else self._stream.outsiders.save())

    def load(self, saved: Any) -> None:
        self._adopt(self.counts, msgspec.convert(saved, SavedUnits))

    def _adopt(self, counts: Counts, saved: SavedUnits) -> None:
        self._units = units = self._make(counts, saved)
        self._stream = UnitStream(units, Outsiders(len(units.metrics), saved.outsiders))
        self._number = 0  # among the stream's members
