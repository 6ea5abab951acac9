"""Rows about units, in bounded memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# `unit` and `member` are digests: of a user twice, or of an account and one of its users.
ROW = np.dtype([("unit", "u8"), ("member", "u8"), ("time", "i8"), ("value", "f8")])
Rows = NDArray[Any]


def rows_of(unit: Any, member: Any, time: Any, value: Any) -> Rows:
    rows = np.empty(len(unit), ROW)
    rows["unit"] = unit
    rows["member"] = member
    rows["time"] = time
    rows["value"] = value
    return rows


def earliest(rows: Rows, *keys: str) -> Rows:
    """Keep the earliest of the rows that agree in these columns. They come sorted by those."""
    rows = rows[np.lexsort([rows[key] for key in ("time", *reversed(keys))])]
    is_new = np.zeros(len(rows), np.bool_)
    is_new[:1] = True
    for key in keys:
        is_new[1:] |= rows[key][1:] != rows[key][:-1]
    return rows[is_new]


class UnitSample:
    """Keeps all the rows of a `share` of the units, which halves whenever there are too many.

    The units go by their digests, so two samples hold the same ones as far as the smaller reaches.
    With `firsts_only`, a member has one row for each value: the earliest.
    """

    def __init__(self, limit: int, firsts_only: bool = False) -> None:
        self.share = 1.0
        self.has_repeats = False  # some row was dropped for not being the earliest
        self._limit = limit
        self._firsts_only = firsts_only
        self._settled = np.empty(0, ROW)
        self._new: list[Rows] = []
        self._new_count = 0

    def add(self, rows: Rows) -> None:
        self._new.append(within(rows, self.share))
        self._new_count += len(self._new[-1])
        if self._new_count > self._limit:
            self.settle()

    def settle(self) -> Rows:
        """Take in the new rows, and give all that are kept. This may lower the share."""
        if not self._new:
            return self._settled
        rows = np.concatenate([self._settled, *self._new])
        if self._firsts_only:
            firsts = earliest(rows, "unit", "member", "value")
            self.has_repeats |= len(firsts) < len(rows)
            rows = firsts
        while len(rows) > self._limit:
            self.share /= 2
            rows = within(rows, self.share)
        self._settled = rows
        self._new = []
        self._new_count = 0
        return rows


def within(rows: Rows, share: float) -> Rows:
    """Keep the rows of the units that a sample of that share holds."""
    return rows if share == 1 else rows[rows["unit"] < np.uint64(share * 2.0**64)]


def pooled(samples: list[UnitSample]) -> tuple[Rows, float]:
    """Give the rows of the units that all the samples hold, and those units' share."""
    rows = np.concatenate([np.empty(0, ROW), *(each.settle() for each in samples)])
    share = min((each.share for each in samples), default=1.0)
    return within(rows, share), share
