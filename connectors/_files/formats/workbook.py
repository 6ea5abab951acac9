"""Excel's xlsx workbooks."""

import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import is_empty, quote
from streaming_ci._decision import caution

from ..._batches import Batch, Fields
from ..open_file import OpenFile
from ..unpacking import check_ratio
from .tables import LINES_ABOVE_HEADER, find_header, names_the_arm, table_of_rows

# Unpacked. A sheet is streamed, and everything else is read whole.
_LARGEST_SHEET, _LARGEST_REST = 400 << 20, 64 << 20
_MOST_ROWS, _MOST_COLUMNS = 1 << 20, 2048
_CELLS_IN_BATCH = 100_000


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def read_workbook(source: OpenFile, fields: Fields) -> Iterator[Batch]:
    """The first sheet whose header names the arm, or else the first that has anything in it."""
    import openpyxl

    source.unit = "row"
    with source.as_file() as file:
        try:
            _check_sizes(source, zipfile.ZipFile(file))
            with warnings.catch_warnings(action="ignore"):  # about styles, which we do not read
                sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            heads = {
                each: list(map(_texts, itertools.islice(_rows(source, each), LINES_ABOVE_HEADER)))
                for each in sheets
            }
            filled = [each for each, head in heads.items() if any(map(any, head))] or sheets
            named = [
                each for each in filled if any(names_the_arm(row, fields) for row in heads[each])
            ]
            sheet = (named or filled)[0]
            if len(filled) > 1:
                cause = f"{source.name}: only the sheet {quote(sheet.title)} is read."
                source.note(caution("unread_input", cause=cause))
            header, count = find_header(source, heads[sheet], fields)
            numbered = itertools.islice(enumerate(_rows(source, sheet), 1), count, None)
            rows = (
                (line, [*row, *[None] * len(header)][: max(len(header), len(row))])
                for line, row in numbered
                if not all(map(is_empty, row))
            )
            while some := list(itertools.islice(rows, _CELLS_IN_BATCH // len(header))):
                yield table_of_rows(header, some)
        except InvalidEvent:
            raise
        except Exception as error:  # those of zip, of XML and of openpyxl itself
            raise source.error(
                f"the workbook is damaged ({quote(error)}); save it as CSV"
            ) from None


def _check_sizes(source: OpenFile, archive: zipfile.ZipFile) -> None:
    if not is_workbook(archive):
        raise source.error("this is a zip archive in a stream or in another archive; unpack it")
    sheets = [
        each.file_size for each in archive.infolist() if each.filename.startswith("xl/worksheets/")
    ]
    rest = sum(each.file_size for each in archive.infolist()) - sum(sheets)
    if max(sheets, default=0) > _LARGEST_SHEET or rest > _LARGEST_REST:
        raise source.error(
            f"the workbook is past the limit of {_LARGEST_SHEET >> 20} MB for a sheet and "
            f"{_LARGEST_REST >> 20} MB for its texts, unpacked; save it as CSV"
        )
    try:
        check_ratio(sum(each.compress_size for each in archive.infolist()) // 8, rest + sum(sheets))
    except InvalidEvent:
        raise source.error(
            "the workbook unpacks to far more than a real one does, which is past the limit"
        ) from None


def _rows(source: OpenFile, sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # or every row is padded to the size that the sheet claims
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if len(row) > _MOST_COLUMNS or line > _MOST_ROWS:
            raise source.error(
                f"the sheet is past the limit of {_MOST_COLUMNS:,} columns and {_MOST_ROWS:,} rows",
                line,
            )
        yield row


def _texts(row: tuple[Any, ...]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in row]
