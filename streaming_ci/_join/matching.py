"""Matching rewards to assignments, and releasing them in assignment order.

Reward order would bias the estimate: clicks come fast, and non-clicks only time out.
"""

import heapq
import numbers
import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import msgspec

from .._base.errors import InvalidDesign, InvalidEvent
from .._base.limits import whole_number
from .._base.text import quote
from .._base.times import NEVER, Duration, duration
from .._events import REWARD, EventChecker
from .._report import Counts

ID_MEMORY = 100_000
MAX_PENDING = 2_000_000
MAX_ID = 256


@dataclass(frozen=True)
class JoinRules:
    """`reward_window` is in microseconds. Without one, a reward is waited for without end."""

    reward_window: int | None = None
    default_reward: float | None = None
    id_memory: int = ID_MEMORY

    @classmethod
    def checked(
        cls,
        checker: EventChecker,
        reward_window: Duration | None = None,
        default_reward: float | None = None,
        id_memory: int = ID_MEMORY,
    ) -> Self:
        if (reward_window is None) != (default_reward is None):
            raise InvalidDesign(
                "reward_window and default_reward go together: an assignment takes "
                "default_reward when no reward has come within reward_window"
            )
        memory = whole_number("id_memory", id_memory, 0, 10**9)
        if reward_window is None:
            return cls(id_memory=memory)
        try:
            default = checker.reward(default_reward)
        except InvalidEvent as error:
            raise InvalidDesign(f"default_reward: {error}") from None
        return cls(duration("reward_window", reward_window), default, memory)


def check_id(value: Any) -> str:
    """An id as text, so that 17 and "17" match."""
    if type(value) is not str:
        if isinstance(value, bool) or not isinstance(value, str | numbers.Integral | uuid.UUID):
            raise InvalidEvent(f"id must be a string, an integer or a UUID, not {quote(value)}")
        value = str(value)
    if not 0 < len(value) <= MAX_ID:
        raise InvalidEvent(f"id must be 1 to {MAX_ID} characters long, not {quote(value)}")
    text: str = value
    return text


class _Waiting(msgspec.Struct, array_like=True, gc=False):
    id: str | None
    deadline: int
    assignment: bytes
    reward: float | None = None


class _Early(msgspec.Struct, array_like=True, gc=False):
    """A reward whose assignment has not come, and how many times it did."""

    time: int
    reward: float
    copies: int = 1


class SavedMatcher(msgspec.Struct):
    waiting: list[_Waiting]
    released_ids: list[str]
    released_rewarded: list[bool]
    early: dict[str, _Early]


class Matcher:
    """Takes checked events, with assignments in order, and passes whole rows to `release`.

    It has no clock of its own: `advance` says that no earlier event is still to come.
    """

    def __init__(
        self,
        rules: JoinRules,
        release: Callable[[bytes], None],
        counts: Counts,
        on_reward: Callable[[str, float], None] | None = None,
    ) -> None:
        self._rules = rules
        self._window = NEVER if rules.reward_window is None else rules.reward_window
        self._release = release
        self.counts = counts
        self._on_reward = on_reward
        self.waiting: deque[_Waiting] = deque()
        # For a released id, whether it had a reward of its own.
        self._known: dict[str, _Waiting | bool] = {}
        self._released: deque[str] = deque()
        self._early: dict[str, _Early] = {}
        self._early_by_time: list[tuple[int, str]] = []

    @property
    def backlog(self) -> int:
        """Assignments that wait for a reward or a turn, and rewards that wait for theirs."""
        return len(self.waiting) + len(self._early)

    @property
    def size(self) -> int:
        return self.backlog + len(self._released)

    def knows(self, id: str | None) -> bool:
        return id in self._known

    def observe(self, id: str | None, time: int, row: bytes) -> None:
        if id is not None and id in self._known:
            # Some services log the whole decision again once they have its reward.
            self.reward(id, time, REWARD.unpack_from(row)[0])
        elif self.waiting:
            entry = _Waiting(id, NEVER, row[REWARD.size :], REWARD.unpack_from(row)[0])
            self.waiting.append(entry)
            if id is not None:
                self._known[id] = entry
        else:
            self._release(row)
            if id is not None:
                self._remember(id, True)

    def remember_new(self, ids: list[str]) -> bool:
        """Note observations that were released another way. False, and none, if an id repeats."""
        new = dict.fromkeys(ids, True)
        if self.waiting or len(new) < len(ids) or not self._known.keys().isdisjoint(ids):
            return False
        self._known.update(new)
        self._released.extend(ids)
        for _ in range(len(self._released) - self._rules.id_memory):
            del self._known[self._released.popleft()]
        return True

    def assign(self, id: str, time: int, assignment: bytes) -> None:
        if id in self._known:
            self.counts.duplicate += 1
            return
        self._known[id] = entry = _Waiting(id, time + self._window, assignment)
        self.waiting.append(entry)
        early = self._early.pop(id, None)
        if early is not None:
            for _ in range(early.copies):
                self.reward(id, early.time, early.reward)

    def reward(self, id: str, time: int, reward: float) -> None:
        entry = self._known.get(id)
        if entry is None:
            if id in self._early:
                self._early[id].copies += 1
            else:
                self._early[id] = _Early(time, reward)
                heapq.heappush(self._early_by_time, (time, id))
        elif entry is True or (entry is not False and entry.reward is not None):
            self.counts.duplicate += 1
        elif entry is False or time > entry.deadline:
            self.counts.late += 1
        else:
            entry.reward = reward
            if self._on_reward is not None:
                self._on_reward(id, reward)

    def advance(self, time: int) -> None:
        """Release what is ready, closing the windows that end before `time`."""
        waiting = self.waiting
        while waiting:
            entry = waiting[0]
            rewarded = entry.reward is not None
            if not rewarded and entry.deadline >= time:
                break
            reward = entry.reward if rewarded else self._rules.default_reward
            assert reward is not None
            self._release(REWARD.pack(reward) + entry.assignment)
            waiting.popleft()
            if entry.id is not None:
                self._remember(entry.id, rewarded)
                if not rewarded:
                    self.counts.defaulted += 1
                    if self._on_reward is not None:
                        self._on_reward(entry.id, reward)
        by_time = self._early_by_time
        while by_time and by_time[0][0] + self._window < time:
            arrived, id = heapq.heappop(by_time)
            if id in self._early and self._early[id].time == arrived:
                self.counts.unmatched += self._early.pop(id).copies

    def save(self) -> SavedMatcher:
        rewarded = [self._known[id] is True for id in self._released]
        return SavedMatcher(list(self.waiting), list(self._released), rewarded, self._early)

    def load(self, saved: SavedMatcher) -> None:
        self.waiting = deque(saved.waiting)
        self._released = deque(saved.released_ids)
        self._known = dict(zip(saved.released_ids, saved.released_rewarded, strict=True))
        self._known.update((entry.id, entry) for entry in saved.waiting if entry.id is not None)
        self._early = saved.early
        self._early_by_time = sorted((early.time, id) for id, early in saved.early.items())

    def _remember(self, id: str, rewarded: bool) -> None:
        self._known[id] = rewarded
        self._released.append(id)
        if len(self._released) > self._rules.id_memory:
            del self._known[self._released.popleft()]
