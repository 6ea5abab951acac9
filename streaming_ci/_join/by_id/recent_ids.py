"""The ids that were released last, by which a repeat is known."""

import itertools
from collections.abc import Sequence


class RecentIds:
    """Exactly the last `memory`, each with whether it had a reward of its own.

    Forgetting them one by one would cost more than all else that an event needs. So each has a
    serial number, twice its place plus that flag, and they are dropped a generation at a time.
    """

    def __init__(self, memory: int) -> None:
        self._span, self._next = 2 * memory, 0
        self._young: dict[str, int] = {}
        self._old: dict[str, int] = {}

    def __len__(self) -> int:
        return min(self._next, self._span) // 2

    def get(self, id: str) -> bool | None:
        """None if it is not among them."""
        serial = self._young.get(id, self._old.get(id))
        return None if serial is None or serial < self._next - self._span else serial % 2 == 1

    def add(self, id: str, rewarded: bool) -> None:
        self._young[id] = self._next + rewarded
        self._advance(1)

    def add_rewarded(self, ids: Sequence[str]) -> bool:
        """False, with none added, if one comes twice or may have come before."""
        young, before = self._young, len(self._young)
        if not self._old.keys().isdisjoint(ids):
            return False
        list(map(young.setdefault, ids, itertools.count(self._next + 1, 2)))
        if len(young) < before + len(ids):
            while len(young) > before:
                young.popitem()
            return False
        self._advance(len(ids))
        return True

    def save(self) -> tuple[list[str], list[bool]]:
        """Oldest first."""
        first = len(self._old) + len(self._young) - len(self)
        serials = [*self._old.values(), *self._young.values()][first:]
        return [*self._old, *self._young][first:], [each % 2 == 1 for each in serials]

    def _advance(self, count: int) -> None:
        self._next += 2 * count
        if 2 * len(self._young) >= self._span:
            self._young, self._old = {}, self._young
