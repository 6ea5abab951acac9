"""Some thousands of rows from a file or a topic, whatever their format was."""

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from streaming_ci._base.arrays import Mask, Whole
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import Record
from streaming_ci._base.text import quote

from .column import Column
from .faults import Faults
from .json_rows import parse_objects


class Batch:
    """`lines` says where each row is, and `faults` which could not be read at all.

    In a table every row has every field. Otherwise the first rows may lack some.
    """

    def __init__(
        self, rows: Any, lines: Any, faults: Faults | None = None, is_table: bool = False
    ) -> None:
        self._rows = rows if isinstance(rows, Column) else Column(rows)
        self.lines: Whole = np.asarray(lines, np.int64)
        self.faults, self.is_table = faults or Faults(), is_table
        self._chosen: Whole | None = None  # of `_rows`, so that only the columns in use are copied
        self._added: dict[str, Column] = {}
        self._own: dict[str, Column] = {}  # which have the chosen rows alone
        self._names: list[str] | None = None

    @classmethod
    def of_columns(cls, columns: Mapping[str, Any], lines: Any) -> Self:
        batch = cls(pa.nulls(len(lines)), lines, is_table=True)
        batch._added = {name: Column(cells) for name, cells in columns.items()}
        return batch

    @classmethod
    def of_records(cls, records: Sequence[Record | InvalidEvent], lines: Any) -> Self:
        faults = Faults(
            {row: each for row, each in enumerate(records) if isinstance(each, InvalidEvent)}
        )
        return cls(
            [{} if row in faults else each for row, each in enumerate(records)], lines, faults
        )

    @classmethod
    def of_json(cls, data: bytes, ends: Whole, lines: Any) -> Self:
        faults = Faults()
        return cls(parse_objects(data, ends, faults), lines, faults)

    def __len__(self) -> int:
        return len(self.lines)

    def names(self) -> list[str]:
        if self._names is None:
            self._names = list(dict.fromkeys([*self._rows.names(), *self._added, *self._own]))
        return self._names

    def column(self, path: str) -> Column:
        """By a name, or else by a dotted path. One that is not there is all null."""
        first, *rest = self._keys(path)
        column = self._top(first)
        for key in rest:
            column = column.child(key)
        column = column.typed() if rest else column
        if column.is_absent:
            return Column(pa.nulls(len(self)))
        return column if self._chosen is None or first in self._own else column.take(self._chosen)

    def unreadable(self, path: str) -> Faults:
        """Give the rows in which a path leads through text that does not parse.

        Their cells in `column` are null, though the text may have held a value.
        """
        keys, faults = self._keys(path), Faults()
        for depth in range(1, len(keys)):
            column = functools.reduce(Column.child, keys[1:depth], self._top(keys[0]))
            for row, error in column.parsed()[1].items():
                field = quote(".".join(keys[:depth]))
                faults[row] = InvalidEvent(f"the field {field} cannot be read: {error}")
        return faults if self._chosen is None or keys[0] in self._own else faults.take(self._chosen)

    def _keys(self, path: str) -> list[str]:
        return [path] if path in self.names() else path.split(".")

    def _top(self, name: str) -> Column:
        known = self._own.get(name, self._added.get(name))
        return self._rows.child(name) if known is None else known

    def record(self, row: int) -> Record:
        """For a message, or a closer look at one row."""
        place = row if self._chosen is None else int(self._chosen[row])
        record = (self._rows.cell(place) or {}) | {
            name: each.cell(place) for name, each in self._added.items()
        }
        return record | {name: each.cell(row) for name, each in self._own.items()}

    def select(self, keep: Mask) -> "Batch":
        return self.take(np.flatnonzero(keep))

    def take(self, rows: Whole) -> "Batch":
        """The rows must rise."""
        if len(rows) == len(self):
            return self
        batch = Batch(self._rows, self.lines[rows], self.faults.take(rows), self.is_table)
        batch._own = {name: each.take(rows) for name, each in self._own.items()}
        if self._rows.type is None and not self._added:  # fewer records may have plainer columns
            batch._rows = self._rows.take(rows)
        else:
            batch._chosen = rows if self._chosen is None else self._chosen[rows]
            batch._added, batch._names = self._added, self._names
        return batch

    def with_faults(self, faults: Faults) -> "Batch":
        """With these rows unreadable too."""
        batch = copy.copy(self)
        batch.faults = Faults(faults | self.faults)
        return batch

    def with_column(self, name: str, column: Column) -> "Batch":
        """With one more, or with this in the place of the one of that name."""
        batch = copy.copy(self)
        batch._own, batch._names = self._own | {name: column}, None
        return batch
