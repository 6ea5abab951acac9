"""Knowing texts again by 64-bit digests, in at most 21 bytes each, where a dict takes over 100."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from ..._base.arrays import Growing, Indices, Mask
from ..._base.ids import PLACEHOLDER
from ..._base.undo import UndoLog

Digests = NDArray[np.uint64]

# Slots for each digest: when the table is new, and when it must grow.
_ROOMY, _TIGHT = 3.0, 1.6
_PLACED_AT_ONCE = 1 << 16
_BUCKETS = 1 << 14


def digests_of(texts: Sequence[bytes]) -> Digests:
    """Saved state holds these, so this function may never change."""
    return np.fromiter(map(xxh3_64_intdigest, texts), np.uint64, len(texts))


NO_DIGEST, PLACEHOLDER_DIGEST = digests_of([b"", PLACEHOLDER.encode()])


def firsts(digests: Digests) -> Indices:
    """Where each first comes, in order."""
    return np.sort(np.unique(digests, return_index=True)[1])


def buckets_of(digests: Digests) -> Indices:
    return (digests & np.uint64(_BUCKETS - 1)).view(np.intp)


def positions_among(digests: Digests, others: Digests) -> Indices:
    """Give a position of each among some others, or -1. It is quick if few of them are there."""
    positions = np.full(len(digests), -1)
    if not (len(digests) and len(others)):
        return positions
    is_filled = np.zeros(_BUCKETS, np.bool_)
    is_filled[buckets_of(others)] = True
    suspects = is_filled[buckets_of(digests)].nonzero()[0]
    if len(suspects):
        order, wanted = others.argsort(), digests[suspects]
        nearest = order.take(others[order].searchsorted(wanted), mode="clip")
        positions[suspects] = np.where(others[nearest] == wanted, nearest, -1)
    return positions


def are_among(digests: Digests, others: Digests) -> Mask:
    return positions_among(digests, others) >= 0


class DigestIndex:
    """Numbers digests in the order that they came.

    It is a hash table with linear probing. A slot holds a number plus 1, or 0 if it is free.
    """

    def __init__(self, saved: bytes = b"") -> None:
        self._digests = Growing("<u8").load(saved)
        self._undo: UndoLog | None = None
        self._rebuild()

    def __len__(self) -> int:
        return len(self._digests)

    @property
    def digests(self) -> Digests:
        return self._digests.values

    def draft(self, undo: UndoLog) -> Self:
        """Give a copy that shares its storage, and notes what it overwrites there."""
        draft = copy.copy(self)
        draft._digests = copy.copy(self._digests)
        draft._undo = undo
        return draft

    def find(self, wanted: Digests) -> Indices:
        """Each one's number, or -1."""
        numbers, sought, slots = (
            np.full(len(wanted), -1),
            np.arange(len(wanted)),
            self._home(wanted),
        )
        while len(sought) and len(self):
            there = self._slots.take(slots, mode="wrap").astype(np.intp) - 1
            other = self.digests[there] != wanted[sought]
            numbers[sought] = np.where(other, -1, there)
            other &= there >= 0
            sought, slots = sought[other], slots[other] + 1
        return numbers

    def add(self, new: Digests) -> None:
        """They must be distinct, and none of them known."""
        self._digests.extend(new)
        if len(self._slots) < _TIGHT * len(self):
            self._rebuild()
        else:
            self._place(len(self) - len(new), self._undo)

    def _home(self, digests: Digests) -> Indices:
        return (digests % len(self._slots)).astype(np.intp)

    def _rebuild(self) -> None:
        self._slots = np.zeros(int(_ROOMY * len(self)) + 8, np.uint32)
        self._place(0, undo=None)

    def _place(self, first: int, undo: UndoLog | None) -> None:
        table = self._slots
        for start in range(first, len(self), _PLACED_AT_ONCE):
            slots = self._home(self.digests[start : start + _PLACED_AT_ONCE])
            taken = np.arange(start + 1, start + 1 + len(slots))
            while len(taken):
                free = table[slots] == 0
                if undo is not None:
                    undo.note(table, slots[free])
                table[slots[free]] = taken[free]
                unplaced = table[slots] != taken
                slots, taken = (slots[unplaced] + 1) % len(table), taken[unplaced]
