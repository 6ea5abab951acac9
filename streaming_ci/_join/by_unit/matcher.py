"""The join for the units of one experiment."""

import functools
from typing import Any

import msgspec

from ..._events import EventChecker
from ..._report import Counts, UnitCounts
from ..matching import Release
from ..rules import JoinRules
from .cohort import Cohort, SavedCohort
from .events import UnitEvents
from .stream import UnitStream


class UnitMatcher:
    """A `Matcher` that is one `Cohort` on a stream of its own.

    Events that come singly wait in a queue. Whatever reads the matcher calls `settle` first, and
    so must whatever reads `counts` or the rows that it releases.
    """

    def __init__(
        self, rules: JoinRules, checker: EventChecker, release: Release, counts: Counts
    ) -> None:
        assert rules.reward_window is not None
        self._name = checker.design.name
        self._make_cohort = functools.partial(Cohort, checker.design, rules.reward_window, release)
        self._stream = UnitStream({self._name: self._make_cohort(counts)})

    @property
    def _cohort(self) -> Cohort:
        return self._stream.cohorts[self._name]

    @property
    def counts(self) -> Counts:
        return self._cohort.counts

    @counts.setter
    def counts(self, counts: Counts) -> None:
        self._cohort.counts = counts

    @property
    def pending(self) -> int:
        self.settle()
        return self._cohort.pending

    @property
    def size(self) -> int:
        self.settle()
        return self._cohort.size

    @property
    def backlog(self) -> int:
        self.settle()
        return self._cohort.backlog

    def has_pending(self, least: int) -> bool:
        most = self._cohort.pending + len(self._stream.queue.assigned)
        return most >= least and self.pending >= least

    def has_units(self, least: int) -> bool:
        if len(self._cohort) < least <= len(self._cohort) + len(self._stream.queue.assigned):
            self.settle()
        return len(self._cohort) >= least

    def unit_counts(self) -> UnitCounts:
        self.settle()
        return self._cohort.unit_counts()

    def knows(self, key: str | None) -> bool:
        return self._stream.knows(self._name, key)

    def pass_over(self, records: int) -> None:
        """Count records that are of no metric's kind."""
        self._cohort.pass_over(records)

    def assign(self, key: str, time: int, assignment: bytes, alias: str | None = None) -> None:
        self._stream.with_room().add(time, True, False, key, alias or "", "", assignment)

    def reward(
        self,
        key: str,
        time: int,
        reward: bytes,
        id: str | None = None,
        dated: bool = False,
        alias: str | None = None,
    ) -> None:
        """Take an action. The key is empty if it names no unit, and the reward if it only links."""
        self._stream.with_room().add(time, False, dated, key, alias or "", id or "", reward)

    def advance(self, time: int) -> None:
        self._stream.queue.advance(time)

    def settle(self) -> None:
        self._stream.settle()

    def take(self, events: UnitEvents) -> None:
        self._stream.take(events)

    def save(self) -> SavedCohort:
        self.settle()
        return self._cohort.save()

    def load(self, saved: Any) -> None:
        cohort = self._make_cohort(self.counts, msgspec.convert(saved, SavedCohort))
        self._stream = UnitStream({self._name: cohort})
