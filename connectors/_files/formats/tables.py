"""What text tables and spreadsheets share: finding the header, and rows that are not data."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import is_empty, quote

from ..._batches import Batch, Fields, loosely
from ..open_file import OpenFile

LINES_ABOVE_HEADER = 50


def names_the_arm(cells: Sequence[str], fields: Fields) -> bool:
    names = [loosely(cell) for cell in cells if cell.strip()]
    return len(names) > 1 and not {
        loosely(fields.arm),
        loosely(fields.arm.split(".")[0]),
    }.isdisjoint(names)


def find_header(
    source: OpenFile, rows: Iterable[list[str]], fields: Fields
) -> tuple[list[str], int]:
    """The first row that names the arm's column and more, and how many rows reach down to it.

    Failing that, it is the widest row, and rather one that names the time's column.
    """
    best: tuple[tuple[bool, bool, int], list[str], int] = (False, False, 0), [], 0
    for count, cells in zip(range(1, LINES_ABOVE_HEADER + 1), rows, strict=False):
        names = [loosely(cell) for cell in cells if cell.strip()]
        # A data frame's index has no name, and would make each row of data wider than the header.
        has_index = len(names) == len(cells) - 1 > 1 and not cells[0].strip()
        width = len(cells) if has_index else len(names)
        rank = names_the_arm(cells, fields), loosely(fields.timestamp) in names, width
        if rank > best[0]:
            best = rank, cells, count
        if rank[0]:
            break
    if not best[1]:
        raise source.empty("the log is empty")
    header = [cell.strip() or f"(column {index + 1})" for index, cell in enumerate(best[1])]
    seen: set[str] = set()
    for name in header:
        # A line of data taken for the header gets the message about missing columns instead.
        if name in seen and not name.replace(".", "", 1).isdecimal():
            raise source.error(f"the header has the column {quote(name)} twice", best[2])
        seen.add(name)
    return header, best[2]


def table_of_rows(header: list[str], rows: Sequence[tuple[int, Sequence[Any]]]) -> Batch:
    """From each row's line and cells. A row may lack, or go on into, columns with no name."""
    width = len(header)
    needed = max(index + 1 for index, name in enumerate(header) if not name.startswith("(column"))
    fitted, faults = [], {}
    for place, (_, cells) in enumerate(rows):
        if len(cells) < needed or not all(map(is_empty, cells[width:])):
            faults[place] = InvalidEvent(
                f"the row has {len(cells)} cells, but the header has {width}"
            )
        fitted.append(
            [None] * width if place in faults else [*cells[:width], *[None] * (width - len(cells))]
        )
    columns = map(list, zip(*fitted, strict=True))
    batch = Batch.of_columns(dict(zip(header, columns, strict=True)), [line for line, _ in rows])
    batch.faults.update(faults)
    return data_rows(batch)


def data_rows(batch: Batch) -> Batch:
    """Without blank rows, and without the header where files were joined."""
    keep = np.ones(len(batch), np.bool_)
    for is_header in (False, True):
        rows = np.flatnonzero(batch.faults.clear_of(len(batch)))
        for name in batch.names():
            if len(rows):
                column = batch.column(name)
                column = column if len(rows) == len(batch) else column.take(rows)
                has_name = is_header and not name.startswith("(column")
                rows = rows[column.spells(name) if has_name else column.empty()]
        keep[rows] = False
    return batch.select(keep)
