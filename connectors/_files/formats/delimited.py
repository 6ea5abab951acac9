"""CSV, TSV and their kin."""

import contextlib
import csv
import itertools
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ..._batches import MAX_RECORD, Batch, Fields
from ..open_file import OpenFile
from .tables import LINES_ABOVE_HEADER, data_rows, find_header, table_of_rows
from .text import Lines, whole_lines

_DELIMITERS = ",;\t|"
_ROWS_IN_BATCH = 20_000
_FENCE = ["```"]  # which ends a table that was copied from Markdown
_QUOTE, _NEWLINE = b'"\n'


def read_delimited(source: OpenFile, text: Iterator[bytes], fields: Fields) -> Iterator[Batch]:
    pieces, seen, delimiters = whole_lines(source, text), list[Lines](), []

    def first_rows() -> Iterator[list[str]]:
        for piece in pieces:
            seen.append(piece)
            for line in piece.data.split(b"\n", LINES_ABOVE_HEADER)[:-1]:
                cells, delimiter = _widest(line.decode())
                delimiters.append(delimiter)
                yield cells

    header, count = find_header(source, first_rows(), fields)
    if (delimiter := delimiters[count - 1]) == ";":
        source.usual_decimal_mark = ""  # as where decimals take a comma, so neither can be assumed
    while count > len(seen[0].ends):
        count -= len(seen.pop(0).ends)
    seen[0] = seen[0].after(count)
    pieces = itertools.chain((seen.pop(0) for _ in range(len(seen))), pieces)
    with ThreadPoolExecutor(1) as pool:
        parsed = ((each, pool.submit(_regular, each, header, delimiter)) for each in pieces)
        # Arrow parses the next piece meanwhile. A pipe may not have one yet.
        if not source.is_live:
            pairs: Any = itertools.pairwise(itertools.chain(parsed, [None]))
            parsed = (current for current, _ in pairs)
        for piece, regular in parsed:
            if (batch := regular.result()) is not None:
                yield batch
                continue
            rows = _irregular(source, piece, (each for each, _ in parsed), delimiter)
            while some := list(itertools.islice(rows, _ROWS_IN_BATCH)):
                yield table_of_rows(header, some)


def _widest(line: str) -> tuple[list[str], str]:
    def cells(delimiter: str) -> list[str]:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            return []

    return max(((cells(each), each) for each in _DELIMITERS), key=lambda found: len(found[0]))


def _regular(piece: Lines, header: list[str], delimiter: str) -> Batch | None:
    """None unless each line is one whole row, since Arrow does not say which line a row was on."""
    if b'"' in piece.data and not _quotes_are_in_place(piece.data, delimiter):
        return None
    names = [str(index) for index in range(len(header))]
    with contextlib.suppress(pa.ArrowException):
        table = pyarrow.csv.read_csv(
            pa.py_buffer(piece.data),
            pyarrow.csv.ReadOptions(block_size=MAX_RECORD + 2, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
        if table.num_rows == len(piece.ends):
            columns = dict(zip(header, table.columns, strict=True))
            return data_rows(Batch.of_columns(columns, piece.first + np.arange(table.num_rows)))
    return None


def _quotes_are_in_place(data: bytes, delimiter: str) -> bool:
    """Arrow would read on past one that is not."""
    raw = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(raw == _QUOTE)
    outside = np.concatenate((raw[quotes[::2] - 1], raw[quotes[1::2] + 1]))
    return len(quotes) % 2 == 0 and bool(np.isin(outside, (ord(delimiter), _NEWLINE, _QUOTE)).all())


def _irregular(
    source: OpenFile, piece: Lines, pieces: Iterator[Lines], delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """The rows that start in `piece`, reading on only where a quoted cell runs past its end."""
    waiting = deque(piece.split())

    def feed() -> Iterator[str]:
        while waiting or (more := next(pieces, None)) is not None:
            if not waiting and more is not None:
                waiting.extend(more.split())
            yield waiting.popleft() + "\n"

    reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True, strict=True)
    while waiting:
        start = piece.first + reader.line_num
        try:
            row = next(reader)
        except csv.Error as error:
            # Never skipped as one bad row: an open quote may have swallowed many.
            raise source.error(f"a quote is misplaced or never closed ({error})", start) from None
        if any(map(str.strip, row)) and row != _FENCE:
            yield start, row
