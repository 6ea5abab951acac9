"""The join for the units of one experiment."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec

from ..._base.atomic import Underway
from ..._decision import Counts, UnitCounts
from ..._events import EventChecker
from ..rules import JoinRules
from .cohort import Cohort, SavedCohort
from .drafting import DraftingStream, ReleaseAll
from .queue import SavedQueue

Result = TypeVar("Result")


class _Saved(SavedCohort, omit_defaults=True):
    queue: SavedQueue | None = None  # only if it was saved in the middle of a call


class UnitMatcher:
    """A `Matcher` that is one `Cohort` on a stream of its own.

    Events that come singly wait in a queue. Whatever reads the matcher calls `settle` first, and
    so must whatever reads `counts` or the rows that it releases. In the middle of another call,
    as from a signal's handler, that does nothing, and a reading lacks the queued events.
    """

    def __init__(
        self, rules: JoinRules, checker: EventChecker, release_all: ReleaseAll, counts: Counts
    ) -> None:
        assert rules.reward_window is not None
        self._name = checker.design.name
        self._release_all = release_all
        self._make_cohort = functools.partial(Cohort, checker.design, rules.reward_window, None)
        self._stream = DraftingStream(self._name, self._make_cohort(counts), release_all)
        self._underway = Underway()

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
    def is_stalled(self) -> bool:
        return bool(self._underway) and not self._stream.queue.is_empty

    def has_pending(self, least: int) -> bool:
        most = self._cohort.pending + len(self._stream.queue.assigned)
        return most >= least and self.pending >= least

    def has_units(self, least: int) -> bool:
        if len(self._cohort) < least <= len(self._cohort) + len(self._stream.queue.assigned):
            self.settle()
        return len(self._cohort) >= least

    def unit_counts(self) -> UnitCounts:
        return self._read(Cohort.unit_counts)

    def knows(self, key: str | None) -> bool:
        if key is None:
            return False
        with self._underway:
            return self._stream.knows(self._name, key)

    def pass_over(self, records: int) -> None:
        """Count records that are of no metric's kind."""
        with self._underway:
            self._cohort.pass_over(records)

    def assign(self, key: str, time: int, assignment: bytes, alias: str | None = None) -> None:
        with self._underway:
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
        with self._underway:
            self._stream.with_room().add(time, False, dated, key, alias or "", id or "", reward)

    def advance(self, time: int) -> None:
        with self._underway:
            self._stream.queue.advance(time)

    def settle(self) -> None:
        if not self._underway:
            with self._underway:
                self._stream.settle()

    def save(self) -> _Saved:
        saved = _Saved(**msgspec.structs.asdict(self._read(Cohort.save)))
        if not self._stream.queue.is_empty:
            saved.queue = self._stream.queue.save()
        return saved

    def load(self, saved: Any) -> None:
        found = msgspec.convert(saved, _Saved)
        cohort = self._make_cohort(self.counts, found)
        self._stream = DraftingStream(self._name, cohort, self._release_all)
        if found.queue is not None:
            self._stream.queue.load(found.queue)

    def _read(self, read: Callable[[Cohort], Result]) -> Result:
        self.settle()
        return self._stream.undo.without_draft(lambda: read(self._cohort))
