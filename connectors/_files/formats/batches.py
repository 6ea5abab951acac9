"""What every format's reader gives: a few thousand rows, by column or by record."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

from streaming_ci._base.paths import Record, getter


class Broken(dict[str, Any]):
    """A row that could not be read. It has no fields, only a cause."""

    def __init__(self, cause: str) -> None:
        super().__init__()
        self.cause = cause


@dataclass
class Table:
    lines: Sequence[int]
    columns: dict[str, Sequence[Any]]

    def names(self) -> list[str]:
        return list(self.columns)

    def column(self, name: str) -> Sequence[Any]:
        return self.columns[name] if name in self.columns else [None] * len(self.lines)

    def records(self) -> Iterator[Record]:
        names = self.names()
        return (
            dict(zip(names, row, strict=True)) for row in zip(*self.columns.values(), strict=True)
        )

    def convert(self, name: str, change: Callable[[Any], Any]) -> None:
        self.columns[name] = list(map(change, self.column(name)))

    def select(self, keep: list[bool]) -> "Table":
        columns = {name: list(compress(cells, keep)) for name, cells in self.columns.items()}
        return Table(list(compress(self.lines, keep)), dict(columns))


@dataclass
class Records:
    lines: Sequence[int]
    rows: list[Record]

    def names(self) -> list[str]:
        return list({name: None for row in self.rows for name in row})

    def column(self, name: str) -> Sequence[Any]:
        return list(map(getter(name), self.rows))

    def records(self) -> Iterator[Record]:
        return iter(self.rows)

    def convert(self, name: str, change: Callable[[Any], Any]) -> None:
        for row, value in zip(self.rows, self.column(name), strict=True):
            if value is not None:
                row[name] = change(value)

    def select(self, keep: list[bool]) -> "Records":
        # Nobody can tell whether a broken row would have been selected.
        keep = [wanted or type(row) is Broken for wanted, row in zip(keep, self.rows, strict=True)]
        return Records(list(compress(self.lines, keep)), list(compress(self.rows, keep)))


Batch = Table | Records
