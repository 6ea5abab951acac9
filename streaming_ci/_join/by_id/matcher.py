"""The simplest join: an id names one assignment, and its first reward wins."""

import heapq
import itertools
from collections import deque
from collections.abc import Callable
from operator import delitem, setitem
from typing import Any

import msgspec
import numpy as np

from ..._base.arrays import packed
from ..._base.atomic import Write, Writes, at_once
from ..._base.times import DAY, NEVER
from ..._decision import Counts
from ..._events import EventChecker
from ..matching import Release
from ..rules import JoinRules
from .recent_ids import RecentIds


class _Window(msgspec.Struct, gc=False):
    """An assignment that waits for its reward, or for its turn."""

    id: str | None  # an observation may have none
    deadline: int
    assignment: bytes
    reward: bytes | None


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
    """A `Matcher` that acts on each event as it comes, since a policy learns from `on_reward`.

    Taking an event is one step, and so is closing a window, so an interrupt leaves it whole.
    """

    def __init__(
        self,
        rules: JoinRules,
        checker: EventChecker,
        release: Release,
        counts: Counts,
        on_reward: Callable[[str, bytes], None] = lambda id, reward: None,
    ) -> None:
        self._window = NEVER if rules.reward_window is None else rules.reward_window
        self._release = release
        self._on_reward = on_reward
        self.counts = counts
        self._reward_size = checker.reward_size
        self._default = (
            b"" if rules.default_reward is None else checker.packed(rules.default_reward)
        )
        self._windows: deque[_Window] = deque()  # the open ones, in assignment order
        self._drop_first: Write = (self._windows.popleft,)
        self._waiting: dict[str, _Window] = {}  # those of them that have an id
        self._released = RecentIds(rules.id_memory)
        self._early: dict[str, _Early] = {}
        self._early_by_time: list[tuple[int, str]] = []

    @property
    def pending(self) -> int:
        return len(self._windows)

    @property
    def backlog(self) -> int:
        """Assignments that wait for a reward or a turn, and rewards that wait for theirs."""
        return self.pending + len(self._early)

    @property
    def size(self) -> int:
        """What saving it costs, in events."""
        return self.backlog + len(self._released)

    @property
    def is_stalled(self) -> bool:
        return False

    def has_pending(self, least: int) -> bool:
        return len(self._windows) >= least

    def unit_counts(self) -> None:
        return None

    def knows(self, key: str | None) -> bool:
        return key is not None and (key in self._waiting or self._released.get(key) is not None)

    def assign(
        self, key: str, time: int, assignment: bytes, alias: str | None = None, along: Writes = ()
    ) -> None:
        """Open a window, and make the writes `along` in the same step. A repeat is only counted."""
        if key in self._waiting or self._released.get(key) is not None:
            self.counts.duplicate += 1
            return
        window = _Window(key, time + self._window, assignment, None)
        opening = (self._windows.append, window), (setitem, self._waiting, key, window)
        if key not in self._early:
            at_once(opening + along)
            return
        early = self._early[key]
        writes = *opening, *along, (delitem, self._early, key)
        if early.time > window.deadline:
            at_once((*writes, self._counting("late", early.copies)))
            return
        window.reward = early.reward
        at_once((*writes, self._counting("duplicate", early.copies - 1)))
        self._on_reward(key, early.reward)

    def withdraw(self, key: str, along: Writes) -> None:
        """Take back the latest assignment, if it is this one and still waits for its reward."""
        if self._windows and self._windows[-1].id == key and self._windows[-1].reward is None:
            at_once(((self._windows.pop,), (delitem, self._waiting, key), *along))

    def reward(
        self,
        key: str,
        time: int,
        reward: bytes,
        id: str | None = None,
        dated: bool = False,
        alias: str | None = None,
    ) -> None:
        along = (self._counting("dated"),) if dated else ()
        window = self._waiting.get(key)
        if window is None:
            at_once(self._without_window(key, _Early(time, reward, dated=dated)) + along)
        elif window.reward is not None:
            at_once((self._counting("duplicate"), *along))
        elif time > window.deadline:
            at_once((self._counting("late"), *along))
        else:
            if along:
                at_once(((setattr, window, "reward", reward), *along))
            else:
                window.reward = reward
            self._on_reward(key, reward)

    def observe(self, id: str | None, time: int, row: bytes) -> None:
        size = self._reward_size
        if id is not None and self.knows(id):
            # Some services log the whole decision again once they have its reward.
            self.reward(id, time, row[:size])
        elif self._windows:
            window = _Window(id, NEVER, row[size:], row[:size])
            if id is None:
                self._windows.append(window)
            else:
                at_once(((self._windows.append, window), (setitem, self._waiting, id, window)))
        else:
            self._release(row, len(row), () if id is None else (self._released.adding(id, True),))

    def observe_many(self, ids: list[Any], rows: bytes) -> bool:
        """Release whole rows at once. False, and none, if an id repeats or an assignment waits.

        It is not one step. Only files and topics use it, and they keep no state past an interrupt.
        """
        given = [id for id in ids if id is not None] if None in ids else ids
        if self.pending or not self._released.add_rewarded(given):
            return False
        self._release(rows, len(rows) // len(ids))
        return True

    def advance(self, time: int) -> None:
        windows = self._windows
        while windows:
            window = windows[0]
            id, reward = window.id, window.reward
            if reward is None and window.deadline >= time:
                break
            row = (reward or self._default) + window.assignment
            if id is None:
                self._release(row, len(row), (self._drop_first,))
                continue
            stop_waiting = delitem, self._waiting, id
            remember = self._released.adding(id, reward is not None)
            if reward is not None:
                self._release(row, len(row), (self._drop_first, stop_waiting, remember))
                continue
            count = setattr, self.counts, "defaulted", self.counts.defaulted + 1
            self._release(row, len(row), (self._drop_first, stop_waiting, remember, count))
            self._on_reward(id, self._default)
        while self._early_by_time and self._early_by_time[0][0] + self._window < time:
            self._forget_earliest()

    def settle(self) -> None:
        """It puts nothing off."""

    def save(self) -> _Saved:
        windows = self._windows
        return _Saved(
            [window.id for window in windows],
            packed(np.array([window.deadline for window in windows], np.int64)),
            [window.assignment for window in windows],
            [window.reward for window in windows],
            self._early,
            *self._released.save(),
        )

    def load(self, saved: Any) -> None:
        found = msgspec.convert(saved, _Saved)
        deadlines = np.frombuffer(found.deadlines, "<i8").tolist()
        rows = zip(found.ids, deadlines, found.assignments, found.rewards, strict=True)
        self._windows.extend(itertools.starmap(_Window, rows))
        self._waiting = {window.id: window for window in self._windows if window.id is not None}
        self._early = found.early
        self._early_by_time = sorted((early.latest, key) for key, early in found.early.items())
        for id, rewarded in zip(found.released_ids, found.released_rewarded, strict=True):
            self._released.add(id, rewarded)

    def _counting(self, name: str, more: int = 1) -> Write:
        return setattr, self.counts, name, getattr(self.counts, name) + more

    def _without_window(self, key: str, reward: _Early) -> Writes:
        """The writes for a reward whose assignment is released already, or is still to come."""
        if (was_rewarded := self._released.get(key)) is not None:
            return (self._counting("duplicate" if was_rewarded else "late"),)
        if (first := self._early.get(key)) is not None:
            return ((setattr, first, "copies", first.copies + 1),)
        return (
            (setitem, self._early, key, reward),
            (heapq.heappush, self._early_by_time, (reward.latest, key)),
        )

    def _forget_earliest(self) -> None:
        since, key = self._early_by_time[0]
        writes: Writes = ((heapq.heappop, self._early_by_time),)
        # Its assignment may have come meanwhile, and taken it.
        if (early := self._early.get(key)) is not None and early.latest == since:
            writes += (delitem, self._early, key), self._counting("unmatched", early.copies)
        at_once(writes)
