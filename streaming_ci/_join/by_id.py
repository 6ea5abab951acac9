"""The simplest join: an id names one assignment, and its first reward wins."""

from array import array
from collections.abc import Callable
from typing import Any

import msgspec

from .._base.arrays import packed
from .._base.times import NEVER
from .._events import REWARD, EventChecker
from .._report import Counts
from .matching import Early, Matcher, Release, SavedQueue
from .recent_ids import RecentIds
from .rules import JoinRules


class _Saved(msgspec.Struct):
    queue: SavedQueue
    ids: list[str | None]
    released_ids: list[str]
    released_rewarded: list[bool]


class IdMatcher(Matcher):
    """A window's note is its id, which an observation may lack."""

    ONE_REWARD = True

    def __init__(
        self,
        rules: JoinRules,
        checker: EventChecker,
        release: Release,
        counts: Counts,
        on_reward: Callable[[str, bytes], None] = lambda id, reward: None,
    ) -> None:
        super().__init__(rules, release, counts)
        self._reward_size = checker.reward_size
        self._default = (
            b"" if rules.default_reward is None else checker.packed(rules.default_reward)
        )
        self._on_reward = on_reward
        self._waiting: dict[str, int] = {}  # each one's number
        self._released = RecentIds(rules.id_memory)

    @property
    def size(self) -> int:
        return self.backlog + len(self._released)

    def observe(self, id: str | None, time: int, row: bytes) -> None:
        if id is not None and self._find(id) is not None:
            # Some services log the whole decision again once they have its reward.
            self.reward(id, time, row[: self._reward_size])
        elif self._head < len(self._deadlines):
            if id is not None:
                self._admit(id, time, row)
            self._open(NEVER, row[self._reward_size :], row[: self._reward_size], id)
        else:
            self._release(row)
            if id is not None:
                self._released.add(id, True)

    def observe_many(self, ids: list[Any], rows: bytes) -> bool:
        """Release whole rows at once. False, and none, if an id repeats or an assignment waits."""
        ids = [id for id in ids if id is not None] if None in ids else ids
        if self.pending or not self._released.add_rewarded(ids):
            return False
        self._release(rows)
        return True

    def save(self) -> _Saved:
        return _Saved(self._save_queue(), self._notes[self._head :], *self._released.save())

    def load(self, saved: Any) -> None:
        own = msgspec.convert(saved, _Saved) if "queue" in saved else _from_format_1(saved)
        self._load_queue(own.queue, own.ids, 0)
        self._waiting = {id: number for number, id in enumerate(own.ids) if id is not None}
        for id, rewarded in zip(own.released_ids, own.released_rewarded, strict=True):
            self._released.add(id, rewarded)

    def _find(self, key: str) -> int | bool | None:
        number = self._waiting.get(key)
        return self._released.get(key) if number is None else number

    def _admit(self, key: str, time: int, assignment: bytes) -> bool:
        if self._find(key) is not None:
            self.counts.duplicate += 1
            return False
        self._waiting[key] = self._first + len(self._deadlines)
        return True

    def _credit(self, key: str, found: int | bool, given: Early) -> None:
        place = found - self._first
        if found is True or (found is not False and self._rewards[place] is not None):
            self.counts.duplicate += 1
        elif found is False or given.time > self._deadlines[place]:
            self.counts.late += 1
        else:
            self._rewards[place] = given.reward
            self._on_reward(key, given.reward)

    def _outcome(self, reward: bytes | None) -> bytes:
        return reward or self._default

    def _closed(self, place: int) -> None:
        id, rewarded = self._notes[place], self._rewards[place] is not None
        if id is not None:
            del self._waiting[id]
            self._released.add(id, rewarded)
            if not rewarded:
                self.counts.defaulted += 1
                self._on_reward(id, self._default)

    def _has_waited_enough(self, since: int, time: int) -> bool:
        return since + self._window < time

    def _give_up(self, early: Early) -> None:
        self.counts.unmatched += 1


def _from_format_1(saved: dict[str, Any]) -> _Saved:
    """It had a row of id, deadline, assignment and reward for each window."""
    ids, deadlines, assignments, rewards = (
        [row[at] for row in saved["waiting"]] for at in range(4)
    )
    early = {
        id: [Early(time, REWARD.pack(reward))] * copies
        for id, (time, reward, copies) in saved["early"].items()
    }
    rewards = [None if each is None else REWARD.pack(each) for each in rewards]
    queue = SavedQueue(packed(array("q", deadlines)), assignments, rewards, early)
    return _Saved(queue, ids, saved["released_ids"], saved["released_rewarded"])
