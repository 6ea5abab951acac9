"""The simplest join: an id names one assignment, and its first reward wins."""

import heapq
from array import array
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np

from ..._base.arrays import packed
from ..._base.times import DAY, NEVER
from ..._events import REWARD, EventChecker
from ..._report import Counts
from ..matching import Release
from ..rules import JoinRules, plain_id
from .recent_ids import RecentIds


class _Early(msgspec.Struct, array_like=True, gc=False):
    """The first reward of an assignment that has not come, and how many came in all."""

    time: int
    reward: bytes
    copies: int = 1
    dated: bool = False

    @property
    def latest(self) -> int:
        return self.time + DAY * self.dated


class _Saved(msgspec.Struct):
    ids: list[str | None]
    deadlines: bytes
    assignments: list[bytes]
    rewards: list[bytes | None]
    early: dict[str, _Early]
    released_ids: list[str]
    released_rewarded: list[bool]


class IdMatcher:
    """A `Matcher` that acts on each event as it comes, since a policy learns from `on_reward`."""

    def __init__(
        self,
        rules: JoinRules,
        checker: EventChecker,
        release: Release,
        counts: Counts,
        on_reward: Callable[[str, bytes], None] = lambda id, reward: None,
    ) -> None:
        self._window = NEVER if rules.reward_window is None else rules.reward_window
        self._release, self._on_reward, self.counts = release, on_reward, counts
        self._reward_size = checker.reward_size
        self._default = (
            b"" if rules.default_reward is None else checker.packed(rules.default_reward)
        )
        # The open windows, as columns from the place `_head` on. Place 0 has the number `_first`.
        self._ids: list[str | None] = []  # an observation may have none
        self._deadlines = array("q")
        self._assignments: list[bytes] = []
        self._rewards: list[bytes | None] = []
        self._first = self._head = 0
        self._waiting: dict[str, int] = {}  # each one's number
        self._released = RecentIds(rules.id_memory)
        self._early: dict[str, _Early] = {}
        self._early_by_time: list[tuple[int, str]] = []

    @property
    def pending(self) -> int:
        return len(self._deadlines) - self._head

    @property
    def backlog(self) -> int:
        return self.pending + len(self._early)

    @property
    def size(self) -> int:
        return self.backlog + len(self._released)

    def has_pending(self, least: int) -> bool:
        return self.pending >= least

    def unit_counts(self) -> None:
        return None

    def knows(self, key: str | None) -> bool:
        return key is not None and (key in self._waiting or self._released.get(key) is not None)

    def assign(self, key: str, time: int, assignment: bytes, alias: str | None = None) -> None:
        if self.knows(key):
            self.counts.duplicate += 1
            return
        self._open(key, time + self._window, assignment, None)
        if (early := self._early.pop(key, None)) is not None:
            for _ in range(early.copies):
                self._match(key, early.time, early.reward, early.dated)

    def reward(
        self,
        key: str,
        time: int,
        reward: bytes,
        id: str | None = None,
        dated: bool = False,
        alias: str | None = None,
    ) -> None:
        self.counts.dated += dated
        self._match(key, time, reward, dated)

    def _match(self, key: str, time: int, reward: bytes, dated: bool) -> None:
        if (number := self._waiting.get(key)) is not None:
            place = number - self._first
            if self._rewards[place] is not None:
                self.counts.duplicate += 1
            elif time > self._deadlines[place]:
                self.counts.late += 1
            else:
                self._rewards[place] = reward
                self._on_reward(key, reward)
        elif (was_rewarded := self._released.get(key)) is not None:
            self.counts.duplicate += was_rewarded
            self.counts.late += not was_rewarded
        elif key in self._early:
            self._early[key].copies += 1
        else:
            self._early[key] = early = _Early(time, reward, dated=dated)
            heapq.heappush(self._early_by_time, (early.latest, key))

    def observe(self, id: str | None, time: int, row: bytes) -> None:
        if id is not None and self.knows(id):
            # Some services log the whole decision again once they have its reward.
            self.reward(id, time, row[: self._reward_size])
        elif self._head < len(self._deadlines):
            self._open(id, NEVER, row[self._reward_size :], row[: self._reward_size])
        else:
            self._release(row, len(row))
            if id is not None:
                self._released.add(id, True)

    def observe_many(self, ids: list[Any], rows: bytes) -> bool:
        """Release whole rows at once. False, and none, if an id repeats or an assignment waits."""
        given = [id for id in ids if id is not None] if None in ids else ids
        if self.pending or not self._released.add_rewarded(given):
            return False
        self._release(rows, len(rows) // len(ids))
        return True

    def advance(self, time: int) -> None:
        deadlines, rewards = self._deadlines, self._rewards
        while (place := self._head) < len(deadlines):
            if (reward := rewards[place]) is None and deadlines[place] >= time:
                break
            row = (reward or self._default) + self._assignments[place]
            self._release(row, len(row))
            self._head += 1
            if (id := self._ids[place]) is not None:
                del self._waiting[id]
                self._released.add(id, reward is not None)
                if reward is None:
                    self.counts.defaulted += 1
                    self._on_reward(id, self._default)
        if self._head > 64 + len(deadlines) // 32:
            for column in (self._ids, deadlines, self._assignments, rewards):
                del column[: self._head]
            self._first, self._head = self._first + self._head, 0
        while self._early_by_time and self._early_by_time[0][0] + self._window < time:
            since, key = heapq.heappop(self._early_by_time)
            # Its assignment may have come meanwhile, and taken it.
            if key in self._early and self._early[key].latest == since:
                self.counts.unmatched += self._early.pop(key).copies

    def settle(self) -> None:
        """It puts nothing off."""

    def save(self) -> _Saved:
        head = self._head
        return _Saved(
            self._ids[head:],
            packed(np.array(self._deadlines[head:], np.int64)),
            self._assignments[head:],
            self._rewards[head:],
            self._early,
            *self._released.save(),
        )

    def load(self, saved: Any) -> None:
        own = _from_format_1(saved) if "waiting" in saved else msgspec.convert(saved, _Saved)
        deadlines = np.frombuffer(own.deadlines, "<i8").tolist()
        for window in zip(own.ids, deadlines, own.assignments, own.rewards, strict=True):
            self._open(*window)
        self._early = own.early
        self._early_by_time = sorted((early.latest, key) for key, early in own.early.items())
        for id, rewarded in zip(own.released_ids, own.released_rewarded, strict=True):
            self._released.add(id, rewarded)

    def respell_ids(self) -> None:
        """Before format 3 an id was kept as it was written, so 17.0 was not 17."""
        released = dict(zip(*self._released.save(), strict=True))
        for old in [*self._waiting, *self._early, *released]:
            if self.knows(new := plain_id(old)) or new in self._early:
                continue
            if old in self._waiting:
                self._waiting[new] = self._waiting.pop(old)
                self._ids[self._waiting[new] - self._first] = new
            elif old in self._early:
                self._early[new] = self._early.pop(old)
                heapq.heappush(self._early_by_time, (self._early[new].latest, new))
            else:
                self._released.add(new, released[old])

    def _open(self, id: str | None, deadline: int, assignment: bytes, reward: bytes | None) -> None:
        if id is not None:
            self._waiting[id] = self._first + len(self._ids)
        self._ids.append(id)
        self._deadlines.append(deadline)
        self._assignments.append(assignment)
        self._rewards.append(reward)


def _from_format_1(saved: dict[str, Any]) -> _Saved:
    """It had a row of id, deadline, assignment and reward for each window."""
    ids, deadlines, assignments, rewards = (
        [row[at] for row in saved["waiting"]] for at in range(4)
    )
    early = {
        id: _Early(time, REWARD.pack(reward), copies)
        for id, (time, reward, copies) in saved["early"].items()
    }
    return _Saved(
        ids,
        packed(np.array(deadlines, np.int64)),
        assignments,
        [None if each is None else REWARD.pack(each) for each in rewards],
        early,
        saved["released_ids"],
        saved["released_rewarded"],
    )
