"""The ids that were released last, by which a repeat is known."""

import itertools
from collections.abc import Sequence
from operator import setitem

from ..._base.atomic import Write, at_once


class RecentIds:
    """Exactly the last `memory`, each with whether it had a reward of its own.

    Forgetting them one by one would cost more than all else that an event needs. So each has a
    serial number, twice its place plus that flag, and they are dropped a generation at a time.
    """

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._young: dict[str, int] = {}
        self._old: dict[str, int] = {}
        self._first_young = 0  # its place

    def __len__(self) -> int:
        return min(self._first_young + len(self._young), self._memory)

    def get(self, id: str) -> bool | None:
        """Whether it had a reward, or None if it is not among them."""
        if id in self._young:
            serial = self._young[id]
        elif id in self._old:
            serial = self._old[id]
        else:
            return None
        if serial // 2 < self._first_young + len(self._young) - self._memory:
            return None
        return serial % 2 == 1

    def adding(self, id: str, rewarded: bool) -> Write:
        """Give the write that adds an id which is not among them."""
        if len(self._young) >= self._memory:
            self._begin_generation()
        return setitem, self._young, id, 2 * (self._first_young + len(self._young)) + rewarded

    def add(self, id: str, rewarded: bool) -> None:
        at_once((self.adding(id, rewarded),))

    def add_rewarded(self, ids: Sequence[str]) -> bool:
        """Add them all. False, with none added, if one comes twice or may have come before."""
        if len(self._young) >= self._memory:
            self._begin_generation()
        young, before = self._young, len(self._young)
        if not self._old.keys().isdisjoint(ids):
            return False
        list(map(young.setdefault, ids, itertools.count(2 * (self._first_young + before) + 1, 2)))
        if len(young) < before + len(ids):
            while len(young) > before:
                young.popitem()
            return False
        return True

    def save(self) -> tuple[list[str], list[bool]]:
        """Give the ids and their flags, oldest first."""
        first = len(self._old) + len(self._young) - len(self)
        serials = [*self._old.values(), *self._young.values()][first:]
        return [*self._old, *self._young][first:], [each % 2 == 1 for each in serials]

    def _begin_generation(self) -> None:
        at_once(
            (
                (setattr, self, "_first_young", self._first_young + len(self._young)),
                (setattr, self, "_old", self._young),
                (setattr, self, "_young", {}),
            )
        )
