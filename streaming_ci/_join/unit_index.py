"""Every unit that was ever exposed, in at most 21 bytes each, where a dict would take over 100."""

from array import array
from hashlib import blake2b

import numpy as np

# Slots for each unit: when the table is new, and when it must grow.
_ROOMY, _TIGHT = 3.0, 1.6
_PLACED_AT_ONCE = 1 << 16


def digest(text: str) -> bytes:
    """Saved state holds these, so this function may never change."""
    return blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()


class UnitIndex:
    """Numbers units in the order that they came, and knows each by a 64-bit digest.

    It is a hash table with linear probing. A slot holds a unit's number plus 1, or 0 if it is free.
    """

    def __init__(self, digests: "array[int] | None" = None) -> None:
        self.digests = array("Q") if digests is None else digests
        self._rebuild()

    def __len__(self) -> int:
        return len(self.digests)

    def find(self, unit: str) -> int | None:
        # Adding a unit follows its look-up, and takes the same digest and slot.
        self._wanted = wanted = int.from_bytes(digest(unit), "little")
        slots, digests = self._slots, self.digests
        slot = wanted % len(slots)
        while (taken := slots[slot]) and digests[taken - 1] != wanted:
            slot = (slot + 1) % len(slots)
        self._slot = slot
        return taken - 1 if taken else None

    def add_last_sought(self) -> None:
        """Give the next number to the unit that `find` has just missed."""
        self.digests.append(self._wanted)
        self._slots[self._slot] = len(self.digests)
        if len(self._slots) < _TIGHT * len(self.digests):
            self._rebuild()

    def _rebuild(self) -> None:
        size = int(_ROOMY * len(self.digests)) + 8
        self._slots = array("I", [0]) * size
        slots, digests = np.asarray(self._slots), np.asarray(self.digests)
        for start in range(0, len(digests), _PLACED_AT_ONCE):
            wanted = (digests[start : start + _PLACED_AT_ONCE] % size).astype(np.intp)
            taken = np.arange(start + 1, start + 1 + len(wanted))
            while len(taken):
                free = slots[wanted] == 0
                slots[wanted[free]] = taken[free]
                unplaced = slots[wanted] != taken
                wanted, taken = (wanted[unplaced] + 1) % size, taken[unplaced]
