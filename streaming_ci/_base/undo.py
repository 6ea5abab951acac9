"""Letting a draft of a state write in arrays that are too large to copy."""

from collections.abc import Callable
from typing import Any, TypeVar

from numpy.typing import NDArray

from .arrays import Indices
from .atomic import Write

Result = TypeVar("Result")


class UndoLog:
    """What a draft has overwritten in the arrays that it shares with the state it came from."""

    def __init__(self) -> None:
        self._entries: list[tuple[NDArray[Any], Indices, NDArray[Any]]] = []

    def note(self, array: NDArray[Any], rows: Indices) -> None:
        """Remember some rows, before they are written."""
        self._entries.append((array, rows, array[rows]))

    def keeping(self) -> Write:
        """Give the write that keeps the draft's values, for the step that takes the draft."""
        return (self._entries.clear,)

    def undo(self) -> None:
        """Put back what a draft that was given up overwrote. If interrupted, it can be redone."""
        if self._entries:
            self._put_back()
            self._entries.clear()

    def without_draft(self, read: Callable[[], Result]) -> Result:
        """Read the state as it was, in the middle of a draft that will go on afterwards."""
        drafted = [(array, rows, array[rows]) for array, rows, _ in self._entries]
        try:
            self._put_back()
            return read()
        finally:
            for array, rows, values in drafted:
                array[rows] = values

    def _put_back(self) -> None:
        for array, rows, values in reversed(self._entries):
            array[rows] = values
