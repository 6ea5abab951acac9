"""What is wrong with the rows of a batch."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streaming_ci._base.arrays import Mask
from streaming_ci._base.errors import InvalidEvent


class Faults(dict[int, InvalidEvent]):
    """By row. A row keeps the first that was found."""

    def add(self, others: Mapping[int, InvalidEvent], rows: NDArray[Any] | None = None) -> None:
        """`rows` says which of ours the others' rows are, if those are a selection."""
        for row, error in others.items():
            self.setdefault(row if rows is None else int(rows[row]), error)

    def flag(self, mask: Mask, error: Callable[[int], InvalidEvent]) -> None:
        for row in np.flatnonzero(mask).tolist():
            if row not in self:
                self[row] = error(row)

    def take(self, rows: NDArray[Any]) -> "Faults":
        """Those of a selection, by their places in it."""
        places = np.flatnonzero(np.isin(rows, list(self))).tolist() if self else []
        return Faults({place: self[int(rows[place])] for place in places})

    def among(self, mask: Mask) -> "Faults":
        return Faults({row: error for row, error in self.items() if mask[row]})

    def clear_of(self, length: int) -> Mask:
        clear = np.ones(length, np.bool_)
        clear[list(self)] = False
        return clear


def bare(error: InvalidEvent) -> InvalidEvent:
    """For keeping. Its frames would hold their whole batch until a full garbage collection."""
    error.__context__ = error.__cause__ = None
    return error.with_traceback(None)
