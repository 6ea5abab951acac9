"""The kinds of array that the stages pass on."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Whole = NDArray[np.int64]

# Added to a denominator that is zero only where its numerator is.
TINY = 1e-300


def packed(values: NDArray[Any]) -> bytes:
    """As little-endian bytes, on any machine."""
    return values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()


class Growing:
    """An array that gains at its end and loses at its start, in little more than its own memory.

    A shallow copy shares its storage, and may gain and lose without changing it.
    """

    def __init__(self, dtype: str) -> None:
        self._store: NDArray[Any] = np.empty(0, dtype)
        self._start = self._end = 0

    def __len__(self) -> int:
        return self._end - self._start

    @property
    def values(self) -> NDArray[Any]:
        """A view, which holds until the next change of length."""
        return self._store[self._start : self._end]

    def extend(self, more: NDArray[Any]) -> None:
        if self._end + len(more) > len(self._store):
            self._move(len(self) + len(more))
        self._store[self._end : self._end + len(more)] = more
        self._end += len(more)

    def drop(self, count: int) -> None:
        self._start += count
        if len(self) < len(self._store) // 2:
            self._move(len(self))

    def load(self, saved: bytes) -> Self:
        self.extend(np.frombuffer(saved, self._store.dtype))
        return self

    def _move(self, needed: int) -> None:
        store = np.empty(needed + needed // 16, self._store.dtype)
        store[: len(self)] = self.values
        self._store, self._start, self._end = store, 0, len(self)
