"""Regular delimited text as columns that can be read without making a string of each cell."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streaming_ci._base.arrays import Indices

_WIDEST = 64
_NEWLINE, _SPACE, _COMMA = b"\n ,"


class CellIndex:
    """Whole lines of text, and where each cell starts and ends in its bytes."""

    def __init__(self, text: str, delimiter: str, width: int) -> None:
        self._text, self._delimiter, self._width = text, delimiter, width
        self.ascii = text.isascii()
        # The spare bytes let the last cell be read as if it were as wide as any.
        self.data = np.frombuffer(text.encode(errors="replace") + bytes(_WIDEST), np.uint8)
        line_ends = self.data == _NEWLINE
        self.length = int(np.count_nonzero(line_ends))
        self._ends = np.flatnonzero(line_ends | (self.data == ord(delimiter)))

    @classmethod
    def of(cls, text: str, delimiter: str, width: int) -> Self | None:
        """None unless the text has no quotes, no blank row and `width` cells in every line."""
        if '"' in text or "\0" in text:
            return None
        grid = cls(text, delimiter, width)
        last_cells = grid._ends[width - 1 :: width]
        if len(grid._ends) != grid.length * width or (grid.data[last_cells] != _NEWLINE).any():
            return None
        return grid if any(map(grid._is_filled, range(width))) else None

    def span(self, column: int) -> tuple[Indices, Indices]:
        """Each cell's start and length."""
        ends = self._ends[column :: self._width]
        before = self._ends[(column - 1) % self._width :: self._width]
        starts = before + 1 if column else np.concatenate(([0], before[:-1] + 1))
        return starts, ends - starts

    @cached_property
    def strings(self) -> list[list[str]]:
        cells = self._text.replace("\n", self._delimiter).split(self._delimiter)
        return [cells[column : -1 : self._width] for column in range(self._width)]

    def _is_filled(self, column: int) -> bool:
        starts, lengths = self.span(column)
        initials = self.data[starts]
        return bool(lengths.min() > 0 and initials.min() > _SPACE and initials.max() < 128)


class Cells(Sequence[str]):
    """One column of a grid."""

    def __init__(self, grid: CellIndex, column: int) -> None:
        self._grid, self._column = grid, column

    def __len__(self) -> int:
        return self._grid.length

    def __getitem__(self, index: Any) -> Any:
        return self._grid.strings[self._column][index]

    def __iter__(self) -> Iterator[str]:
        return iter(self._grid.strings[self._column])

    def joined(self) -> bytes:
        """The cells with commas, and perhaps spaces, between them."""
        padded = self._padded(_SPACE, spare=1)
        if padded is None:
            return ",".join(self).encode(errors="replace")
        padded[:, -1] = _COMMA
        return padded.tobytes()[:-1]

    def labels(self) -> Any:
        """The cells as an array of strings where that is quick, and otherwise as a list."""
        padded = self._padded(0, spare=0) if self._grid.ascii else None
        if padded is None:
            return list(self)
        return padded.astype(np.uint32).view(f"U{padded.shape[1]}").ravel()

    def _padded(self, padding: int, spare: int) -> NDArray[np.uint8] | None:
        """A row of bytes for each cell, or None if one is too wide. `spare` bytes are undefined."""
        data, (starts, lengths) = self._grid.data, self._grid.span(self._column)
        longest = int(lengths.max())
        if not 0 < longest < _WIDEST:
            return None
        width = longest + spare
        from_each_byte: Any = np.ndarray((len(data) - width,), f"V{width}", data, strides=(1,))
        rows: NDArray[np.uint8] = from_each_byte[starts].view(np.uint8).reshape(-1, width)
        if lengths.min() < longest:
            inside = np.tri(width + 1, width, -1, np.uint8).take(lengths, axis=0)
            rows = (rows - padding) * inside + padding
        return rows
