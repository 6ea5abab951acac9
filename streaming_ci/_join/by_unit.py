"""The join for units: each counts once, and its window gathers every action until it ends."""

import math
import operator
import struct
from array import array
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import msgspec

from .._base.arrays import packed, unpacked
from .._base.times import DAWN, SECOND
from .._events import REWARD, EventChecker
from .._report import Counts, UnitCounts
from .matching import Early, Matcher, Release, SavedQueue
from .rules import MAX_UNITS, JoinRules
from .unit_index import UnitIndex, digest

# How many ids of its actions are kept for a pending unit.
ACTION_IDS = 10_000
# The last actions of outsiders are kept, in case an exposure is on its way or they are sent again.
OUTSIDERS_ACTIONS, _LEAST_PATIENCE = 10_000, 3600 * SECOND

_COMBINE: dict[str, Callable[[float, float], float]] = {
    "sum": operator.add,
    "any": max,
    "first": lambda earlier, later: earlier,
    "max": max,
}


class _Saved(msgspec.Struct):
    queue: SavedQueue
    action_ids: list[bytes]
    units: bytes
    arms: bytes
    closed_until: int
    forgotten_until: int
    counts: UnitCounts


class UnitMatcher(Matcher):
    """An action has a value for each metric, or NaN where it is not of that metric's kind, or
    infinity where it could not be read. Its key is empty if it names no unit.

    A window's note holds the digests of its actions' ids, by which a retry is known.
    """

    ONE_REWARD = False

    def __init__(
        self, rules: JoinRules, checker: EventChecker, release: Release, counts: Counts
    ) -> None:
        super().__init__(rules, release, counts)
        metrics = checker.design.measured
        self._names, self._limits = (
            [each.name for each in metrics],
            [each.limits for each in metrics],
        )
        self._combine = [_COMBINE[each.aggregate] for each in metrics]
        self._values = struct.Struct(f"<{len(metrics)}d")
        self._most_units = max(checker.design.horizon, MAX_UNITS)
        self._index, self._arms = UnitIndex(), array("H")
        self._closed_until = self._forgotten_until = DAWN
        zeros = dict.fromkeys(self._names, 0)
        self._counts = UnitCounts(matched=zeros, counted=dict(zeros))

    @property
    def units(self) -> int:
        return len(self._index)

    @property
    def size(self) -> int:
        return self.pending + self._early_count + self.units // 10

    @property
    def backlog(self) -> int:
        return self.pending + max(self._early_count - OUTSIDERS_ACTIONS, 0)

    def unit_counts(self) -> UnitCounts:
        counts = deepcopy(self._counts)
        counts.ignored += self._early_count
        return counts

    def pass_over(self, records: int) -> None:
        """Count records that are of no metric's kind."""
        self._counts.ignored += records

    def reward(self, key: str, time: int, reward: bytes, id: str | None = None) -> None:
        values = self._values.unpack(reward)
        for name, value in zip(self._names, values, strict=True):
            self._counts.matched[name] += value == value
        self._counts.excused += math.inf in values  # until it proves to count
        if key:
            super().reward(key, time, reward, id)
        else:
            self._counts.anonymous += 1
            self._counts.ignored += 1

    def save(self) -> _Saved:
        return _Saved(
            self._save_queue(),
            self._notes[self._head :],
            packed(self._index.digests),
            packed(self._arms),
            self._closed_until,
            self._forgotten_until,
            self._counts,
        )

    def load(self, saved: Any) -> None:
        own = msgspec.convert(saved, _Saved)
        self._index, self._arms = UnitIndex(unpacked("Q", own.units)), unpacked("H", own.arms)
        if len(self._arms) != self.units:
            raise ValueError("its units and their arms differ in number")
        self._load_queue(own.queue, own.action_ids, self.units - len(own.action_ids))
        self._forgotten_until = own.forgotten_until
        self._closed_until, self._counts = own.closed_until, own.counts

    def _find(self, key: str) -> int | None:
        return self._index.find(key)

    def _admit(self, key: str, time: int, assignment: bytes) -> bool:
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
        self.counts.late += time <= self._forgotten_until  # its first actions may be among those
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
            mark, seen = self._mark(given), self._notes[place]
            if mark in seen:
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
        values = self._values.unpack(given.reward)
        self._counts.excused -= math.inf in values
        for at, value in enumerate(values):
            if value < math.inf:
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

    def _has_waited_enough(self, since: int, time: int) -> bool:
        too_many = self._early_count > OUTSIDERS_ACTIONS
        return since + (0 if too_many else max(self._window, _LEAST_PATIENCE)) < time

    def _give_up(self, early: Early) -> None:
        self._counts.ignored += 1
        self._forgotten_until = max(self._forgotten_until, early.time)

    def _mark(self, action: Early) -> bytes:
        """A purchase and its refund may share an id, so a retry must also be of the same kind."""
        kinds = "".join(["01"[value == value] for value in self._values.unpack(action.reward)])
        return digest(f"{kinds}{action.id}")
