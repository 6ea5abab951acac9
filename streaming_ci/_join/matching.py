"""Matching rewards to assignments, and releasing them in assignment order.

Reward order would bias the estimate: clicks come fast, and non-clicks only time out.
"""

import heapq
from abc import ABC, abstractmethod
from array import array
from collections.abc import Callable
from typing import Any, ClassVar

import msgspec

from .._base.arrays import packed, unpacked
from .._base.times import NEVER
from .._report import Counts, UnitCounts
from .rules import JoinRules

Release = Callable[[bytes], None]


class Early(msgspec.Struct, array_like=True, gc=False):
    """A reward whose assignment has not come."""

    time: int
    reward: bytes
    id: str | None = None


class SavedQueue(msgspec.Struct):
    deadlines: bytes
    assignments: list[bytes]
    rewards: list[bytes | None]
    early: dict[str, list[Early]]


class Matcher(ABC):
    """Takes checked events, with assignments in order, and passes whole rows to `release`.

    Each assignment opens a window and gets the next number. It is known by a key, which is an id
    or a unit. There is no clock here: `advance` says that no earlier event is still to come.
    """

    # Whether a window that has a reward is complete, or may gather more until it ends.
    ONE_REWARD: ClassVar[bool]

    def __init__(self, rules: JoinRules, release: Release, counts: Counts) -> None:
        self._window = NEVER if rules.reward_window is None else rules.reward_window
        self._release = release
        self.counts = counts
        # The open windows, as columns from the place `_head` on. Place 0 has the number `_first`.
        self._deadlines = array("q")
        self._assignments: list[bytes] = []
        self._rewards: list[bytes | None] = []
        self._notes: list[Any] = []
        self._first = self._head = 0
        self._early: dict[str, list[Early]] = {}
        self._early_by_time: list[tuple[int, str]] = []
        self._early_count = 0

    @property
    def pending(self) -> int:
        return len(self._deadlines) - self._head

    @property
    def backlog(self) -> int:
        """Assignments that wait for a reward or a turn, and rewards that wait for theirs."""
        return self.pending + len(self._early)

    @property
    @abstractmethod
    def size(self) -> int:
        """What saving it costs, in events."""

    def unit_counts(self) -> UnitCounts | None:
        return None

    def knows(self, key: str | None) -> bool:
        return key is not None and self._find(key) is not None

    def assign(self, key: str, time: int, assignment: bytes) -> None:
        if self._admit(key, time, assignment):
            self._open(time + self._window, assignment, None, key if self.ONE_REWARD else b"")
            for early in self._early.pop(key, ()):
                self._early_count -= 1
                self._credit(key, self._find(key), early)

    def reward(self, key: str, time: int, reward: bytes, id: str | None = None) -> None:
        found, given = self._find(key), Early(time, reward, id)
        if found is not None:
            self._credit(key, found, given)
            return
        earlier = self._early.setdefault(key, [])
        earlier.append(earlier[0] if earlier and self.ONE_REWARD else given)
        heapq.heappush(self._early_by_time, (earlier[-1].time, key))
        self._early_count += 1

    def advance(self, time: int) -> None:
        """Release what is ready, closing the windows that end before `time`."""
        deadlines, rewards = self._deadlines, self._rewards
        while (place := self._head) < len(deadlines):
            if deadlines[place] >= time and (rewards[place] is None or not self.ONE_REWARD):
                break
            self._release(self._outcome(rewards[place]) + self._assignments[place])
            self._head += 1
            self._closed(place)
        if self._head > 64 + len(deadlines) // 32:
            for column in (deadlines, self._assignments, rewards, self._notes):
                del column[: self._head]
            self._first, self._head = self._first + self._head, 0
        while self._early_by_time and self._has_waited_enough(self._early_by_time[0][0], time):
            self._forget_early(*heapq.heappop(self._early_by_time))

    @abstractmethod
    def save(self) -> msgspec.Struct: ...

    @abstractmethod
    def load(self, saved: Any) -> None:
        """From what `save` gave, after it has been through JSON or MessagePack."""

    @abstractmethod
    def _find(self, key: str) -> Any:
        """What is known of the key's assignment, or None if there has been none."""

    @abstractmethod
    def _admit(self, key: str, time: int, assignment: bytes) -> bool:
        """Remember the key under the next number, or count the assignment as a repeat."""

    @abstractmethod
    def _credit(self, key: str, found: Any, given: Early) -> None:
        """Put a reward in the window that was found for it, or count why not."""

    @abstractmethod
    def _outcome(self, reward: bytes | None) -> bytes:
        """The reward of a window that closes with this in it."""

    @abstractmethod
    def _closed(self, place: int) -> None: ...

    @abstractmethod
    def _has_waited_enough(self, since: int, time: int) -> bool:
        """Whether to give up the oldest reward that has no assignment."""

    @abstractmethod
    def _give_up(self, early: Early) -> None: ...

    def _forget_early(self, since: int, key: str) -> None:
        """Its assignment may have come meanwhile, and taken it."""
        waiting = self._early.get(key, [])
        for place, early in enumerate(waiting):
            if early.time == since:
                self._give_up(waiting.pop(place))
                self._early_count -= 1
                break
        if not waiting:
            self._early.pop(key, None)

    def _open(self, deadline: int, assignment: bytes, reward: bytes | None, note: Any) -> None:
        self._deadlines.append(deadline)
        self._assignments.append(assignment)
        self._rewards.append(reward)
        self._notes.append(note)

    def _save_queue(self) -> SavedQueue:
        head = self._head
        columns = packed(self._deadlines[head:]), self._assignments[head:], self._rewards[head:]
        return SavedQueue(*columns, self._early)

    def _load_queue(self, saved: SavedQueue, notes: list[Any], first: int) -> None:
        self._deadlines = unpacked("q", saved.deadlines)
        self._assignments, self._rewards, self._notes = saved.assignments, saved.rewards, notes
        if first < 0 or not self.pending == len(self._assignments) == len(self._rewards) == len(
            notes
        ):
            raise ValueError("the columns of its pending assignments differ in length")
        self._first, self._early = first, saved.early
        self._early_by_time = sorted(
            (early.time, key) for key, waiting in saved.early.items() for early in waiting
        )
        self._early_count = len(self._early_by_time)
