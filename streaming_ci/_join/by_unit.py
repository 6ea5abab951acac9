"""The join for units: each counts once, and its window gathers every action until it ends."""

import math
import operator
import struct
from array import array
from collections import OrderedDict
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import msgspec

from .._base.arrays import packed, unpacked
from .._base.times import DAWN
from .._events import REWARD, EventChecker
from .._report import Counts, UnitCounts
from .matching import Early, Matcher, Release, SavedQueue
from .rules import MAX_UNITS, JoinRules
from .unit_index import UnitIndex, digest

# How many ids of actions are kept for each pending unit, and for all outsiders together.
ACTION_IDS = 10_000

_COMBINE: dict[str, Callable[[float, float], float]] = {
    "sum": operator.add,
    "any": max,
    "first": lambda earlier, later: earlier,
    "max": max,
}


class _Saved(msgspec.Struct):
    queue: SavedQueue
    action_ids: list[bytes]
    outsiders_ids: list[bytes]
    units: bytes
    arms: bytes
    closed_until: int
    counts: UnitCounts


class UnitMatcher(Matcher):
    """An action has a value for each metric, or NaN where it is not of that metric's kind.

    A window's note holds the digests of its actions' ids, by which a retry is known.
    """

    ONE_REWARD = False

    def __init__(
        self, rules: JoinRules, checker: EventChecker, release: Release, counts: Counts
    ) -> None:
        super().__init__(rules, release, counts)
        self._patience = 0  # only for an exposure of the same moment
        metrics = checker.design.measured
        self._names, self._limits = (
            [each.name for each in metrics],
            [each.limits for each in metrics],
        )
        self._combine = [_COMBINE[each.aggregate] for each in metrics]
        self._values = struct.Struct(f"<{len(metrics)}d")
        self._most_units = max(checker.design.horizon, MAX_UNITS)
        self._index, self._arms = UnitIndex(), array("H")
        # An action from before an exposure must not count by being sent again after it.
        self._outsiders_ids: OrderedDict[bytes, None] = OrderedDict()
        self._closed_until = DAWN
        zeros = dict.fromkeys(self._names, 0)
        self._counts = UnitCounts(matched=zeros, counted=dict(zeros))

    @property
    def units(self) -> int:
        return len(self._index)

    @property
    def size(self) -> int:
        return self.backlog + (self.units + len(self._outsiders_ids)) // 10

    def unit_counts(self) -> UnitCounts:
        return deepcopy(self._counts)

    def pass_over(self, records: int) -> None:
        """Count records that are of no metric's kind."""
        self._counts.ignored += records

    def reward(self, key: str, time: int, reward: bytes, id: str | None = None) -> None:
        for name, value in zip(self._names, self._values.unpack(reward), strict=True):
            self._counts.matched[name] += value == value
        super().reward(key, time, reward, id)

    def save(self) -> _Saved:
        return _Saved(
            self._save_queue(),
            self._notes[self._head :],
            list(self._outsiders_ids),
            packed(self._index.digests),
            packed(self._arms),
            self._closed_until,
            self._counts,
        )

    def load(self, saved: Any) -> None:
        own = msgspec.convert(saved, _Saved)
        self._index, self._arms = UnitIndex(unpacked("Q", own.units)), unpacked("H", own.arms)
        if len(self._arms) != self.units:
            raise ValueError("its units and their arms differ in number")
        self._load_queue(own.queue, own.action_ids, self.units - len(own.action_ids))
        self._outsiders_ids = OrderedDict.fromkeys(own.outsiders_ids)
        self._closed_until, self._counts = own.closed_until, own.counts

    def _find(self, key: str) -> int | None:
        return self._index.find(key)

    def _admit(self, key: str, assignment: bytes) -> bool:
        number, arm = self._index.find(key), int(REWARD.unpack_from(assignment)[0])
        if number is not None:
            self._counts.returning += 1
            self._counts.crossover += arm != self._arms[number]
            return False
        if len(assignment) == REWARD.size:  # the arm alone, which will do only for a later exposure
            self._counts.unlogged += 1
            return False
        if len(self._arms) >= self._most_units:  # it would change nothing, and only take memory
            self.counts.beyond_horizon += 1
            return False
        self._index.add_last_sought()
        self._arms.append(arm)
        return True

    def _credit(self, key: str, found: int, given: Early) -> None:
        place = found - self._first
        if place < self._head:
            # When this unit's window ended is forgotten, but it was no later than the last one.
            self.counts.late += given.time <= self._closed_until
            self._counts.ignored += given.time > self._closed_until
            return
        if given.id is not None:
            mark, seen = self._mark(key, given), self._notes[place]
            if mark in seen or mark in self._outsiders_ids:
                self.counts.duplicate += 1
                return
            self._notes[place] = (seen + mark)[-len(mark) * ACTION_IDS :]
        if not 0 <= self._deadlines[place] - given.time <= self._window:
            self._counts.ignored += 1
            return
        self._counts.actions += 1
        earlier = self._rewards[place]
        totals = (
            [math.nan] * len(self._names) if earlier is None else [*self._values.unpack(earlier)]
        )
        for at, value in enumerate(self._values.unpack(given.reward)):
            if value == value:
                self._counts.counted[self._names[at]] += 1
                is_first = totals[at] != totals[at]
                totals[at] = value if is_first else self._combine[at](totals[at], value)
        self._rewards[place] = self._values.pack(*totals)

    def _outcome(self, reward: bytes | None) -> bytes:
        if reward is None:
            return bytes(self._values.size)
        totals = zip(self._values.unpack(reward), self._limits, strict=True)
        return self._values.pack(
            *[
                min(max(total, low), high) if total == total else 0.0
                for total, (low, high) in totals
            ]
        )

    def _closed(self, place: int) -> None:
        self._closed_until = max(self._closed_until, self._deadlines[place])

    def _give_up(self, key: str, early: Early) -> None:
        self._counts.ignored += 1
        if early.id is not None:
            self._outsiders_ids[self._mark(key, early)] = None
            if len(self._outsiders_ids) > ACTION_IDS:
                self._outsiders_ids.popitem(last=False)

    def _mark(self, key: str, action: Early) -> bytes:
        """A purchase and its refund may share an id, so a retry must also be of the same kind."""
        kinds = "".join(["01"[value == value] for value in self._values.unpack(action.reward)])
        return digest(f"{kinds}{len(key)}:{key}{action.id}")
