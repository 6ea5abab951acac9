"""CSV, TSV and their kin."""

import csv
import itertools
from collections import deque
from collections.abc import Iterator

from streaming_ci._base.text import quote

from ..._records import Fields, loosely
from ..source import Source
from .batches import Batch, Broken, Records, Table
from .cell_index import CellIndex, Cells

_DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER = 50
_ROWS_IN_BATCH = 20_000

Pieces = Iterator[tuple[int, str]]


def read_delimited(source: Source, text: Iterator[str], fields: Fields) -> Iterator[Batch]:
    header, delimiter, pieces = _find_header(source, source.whole_lines(text), fields)
    if delimiter == ";":  # as written where decimals take a comma, so neither mark can be assumed
        source.usual_decimal_mark = ""
    for line, piece in pieces:
        if grid := CellIndex.of(piece, delimiter, len(header)):
            columns = {name: Cells(grid, index) for index, name in enumerate(header)}
            yield Table(range(line, line + grid.length), dict(columns))
        else:
            rows = _parse(source, line, piece, pieces, delimiter)
            while some := list(itertools.islice(rows, _ROWS_IN_BATCH)):
                yield _batch(some, header)


def _find_header(source: Source, pieces: Pieces, fields: Fields) -> tuple[list[str], str, Pieces]:
    """The first line that names the arm column and more.

    Failing that, it is the widest line, and rather one that names the time's column.
    """

    def rank(cells: list[str]) -> tuple[bool, int]:
        return loosely(fields.timestamp) in map(loosely, _filled(cells)), len(_filled(cells))

    above: list[str] = []
    best: tuple[list[str], str, int] = ([], ",", 0)
    for _, piece in pieces:
        start = len(above)
        above += piece.split("\n")[:-1]
        for place in range(start, min(len(above), _LINES_ABOVE_HEADER)):
            cells, delimiter = _widest(above[place])
            named = len(_filled(cells)) > 1 and loosely(fields.arm) in map(loosely, cells)
            if named or rank(cells) > rank(best[0]):
                best = cells, delimiter, place
            if named:
                return _from_header(source, best, above, pieces)
        if len(above) >= _LINES_ABOVE_HEADER:
            break
    if not best[0]:
        raise source.empty("the log is empty")
    return _from_header(source, best, above, pieces)


def _from_header(
    source: Source, found: tuple[list[str], str, int], lines: list[str], pieces: Pieces
) -> tuple[list[str], str, Pieces]:
    cells, delimiter, place = found
    header = [cell.strip() or f"(column {index + 1})" for index, cell in enumerate(cells)]
    seen: set[str] = set()
    for name in header:
        if name in seen and not _is_number(name):
            raise source.error(f"the header has the column {quote(name)} twice", place + 1)
        seen.add(name)
    rest = "".join(f"{line}\n" for line in lines[place + 1 :])
    return header, delimiter, itertools.chain([(place + 2, rest)] if rest else [], pieces)


def _widest(line: str) -> tuple[list[str], str]:
    def cells(delimiter: str) -> list[str]:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            return []

    return max(((cells(each), each) for each in _DELIMITERS), key=lambda found: len(found[0]))


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell.strip()]


def _is_number(text: str) -> bool:
    """A line of data taken for the header gets the message about missing columns instead."""
    return text.replace(".", "", 1).isdecimal()


def _parse(
    source: Source, line: int, piece: str, pieces: Pieces, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """The rows that start in `piece`, reading on only where a quoted cell runs past its end."""
    waiting = deque(piece.split("\n")[:-1])

    def feed() -> Iterator[str]:
        while True:
            if not waiting:
                _, more = next(pieces, (0, ""))
                if not more:
                    return
                waiting.extend(more.split("\n")[:-1])
            yield waiting.popleft() + "\n"

    reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True, strict=True)
    while waiting:
        start = line + reader.line_num
        try:
            row = next(reader)
        except csv.Error as error:
            # Never skipped as one bad row: an open quote may have swallowed many.
            raise source.error(f"a quote is misplaced or never closed ({error})", start) from None
        if _filled(row):
            yield start, row


def _batch(rows: list[tuple[int, list[str]]], header: list[str]) -> Batch:
    lines, width = [line for line, _ in rows], len(header)
    if all(len(row) == width for _, row in rows):
        columns = zip(*(row for _, row in rows), strict=True)
        return Table(lines, dict(zip(header, columns, strict=True)))
    needed = max(index + 1 for index, name in enumerate(header) if not name.startswith("(column"))
    return Records(
        lines,
        [
            dict(zip(header, row, strict=False))
            if len(row) >= needed and not _filled(row[width:])
            else Broken(f"the row has {len(row)} cells, but the header has {width}")
            for _, row in rows
        ],
    )
