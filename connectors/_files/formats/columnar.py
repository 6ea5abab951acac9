"""Parquet, and Arrow's own files and streams, of which Feather is one."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import quote

from ..._batches import (
    HALF_CHARACTERS,
    Batch,
    Column,
    Fields,
    contents,
    present,
    taken,
    to_list,
    to_numpy,
)
from ..open_file import OpenFile
from .parquet_pages import page_sizes

_ROWS_IN_BATCH, _BYTES_IN_BATCH, _LARGEST_ROW = 50_000, 64 << 20, 16 << 20
_LARGEST_PAGE = 256 << 20  # of Parquet, unpacked. Writers aim at 1 MiB, and DuckDB at 100 MB.


def read_parquet(source: OpenFile, fields: Fields) -> Iterator[Batch]:
    import pyarrow.parquet

    def parts(file: Any) -> Any:
        metadata = pyarrow.parquet.read_metadata(file)
        for number in range(metadata.num_row_groups):
            group = metadata.row_group(number)
            chunks = list(map(group.column, range(group.num_columns)))
            _check_pages(file, chunks)
            # A cell that repeats is stored once, so it is measured before it is spelt out.
            packed = [each.path_in_schema for each in chunks if each.has_dictionary_page]
            row = sum(each.total_uncompressed_size for each in chunks) // max(group.num_rows, 1)
            reader = pyarrow.parquet.ParquetFile(
                file,
                metadata=metadata,
                read_dictionary=packed,
                buffer_size=1 << 20,
                pre_buffer=False,
            )
            yield from reader.iter_batches(_rows_at_once(row), [number])

    return _batches(source, "Parquet", parts)


def _check_pages(file: Any, chunks: list[Any]) -> None:
    """Refuse a huge cell before it is unpacked. Among many rows, their mean size hides it."""
    for chunk in chunks:
        may_be_large = chunk.total_uncompressed_size > _LARGEST_PAGE
        if may_be_large and any(size > _LARGEST_PAGE for size in page_sizes(file, chunk)):
            raise InvalidEvent(
                f"a cell or a page of cells in the column {quote(chunk.path_in_schema)} takes over "
                f"{_LARGEST_PAGE >> 20} MiB, which is the limit, as {_LARGEST_ROW >> 20} MiB is "
                "for a row; export it without that column"
            )


def read_arrow(source: OpenFile, fields: Fields) -> Iterator[Batch]:
    def parts(file: Any) -> Any:
        if source.head.startswith(b"FEA1"):
            import pyarrow.feather

            return pyarrow.feather.read_table(file).to_batches()
        if not source.head.startswith(b"ARROW1"):
            return pa.ipc.open_stream(file)
        reader = pa.ipc.open_file(file)
        return map(reader.get_batch, range(reader.num_record_batches))

    return _batches(source, "Arrow", parts)


def _batches(source: OpenFile, kind: str, parts: Callable[[Any], Iterable[Any]]) -> Iterator[Batch]:
    source.unit, first = "row", 1
    with source.as_file() as file:
        try:
            for part in parts(file):
                part.validate()
                step = _rows_at_once(int(np.max(sum(map(_spelt_out, part.columns)), initial=0)))
                for start in range(0, part.num_rows, step):
                    rows = part.slice(start, step)
                    columns = dict(zip(rows.schema.names, map(_cells, rows.columns), strict=True))
                    yield Batch.of_columns(columns, first + np.arange(rows.num_rows))
                    first += rows.num_rows
        except InvalidEvent as error:
            raise source.error(error) from None
        except MemoryError:
            raise source.error(
                f"the rows from {first:,} on do not fit in memory; the limit for a row is "
                f"{_LARGEST_ROW >> 20} MiB, so export it without its largest columns"
            ) from None
        except (pa.ArrowException, OSError) as error:
            raise source.error(f"the {kind} file is damaged or cut short ({error})") from None


def _rows_at_once(row_size: int) -> int:
    if row_size > _LARGEST_ROW:
        raise InvalidEvent(
            f"a row takes over {_LARGEST_ROW >> 20} MiB, which is the limit; export it without "
            "its largest columns"
        )
    return min(_BYTES_IN_BATCH // max(row_size, 1), _ROWS_IN_BATCH)


def _spelt_out(cells: Any) -> Any:
    """The bytes that each row takes of the cells that are stored once for many."""
    kind = cells.type
    if pa.types.is_struct(kind):
        return sum(map(_spelt_out, cells.flatten()), np.zeros(len(cells), np.int64))
    if len(cells) and (pa.types.is_list(kind) or pa.types.is_map(kind)):
        totals = np.append(0, np.cumsum(_spelt_out(cells.values)))
        return np.diff(totals[to_numpy(cells.offsets, np.int32)])
    if pa.types.is_dictionary(kind) and kind.value_type in (pa.string(), pa.binary()):
        lengths = np.append(contents(cells.dictionary)[1], 0).astype(np.int64)
        places = to_numpy(cells.indices.cast(pa.int64()), np.int64)
        return lengths[np.where(present(cells), places, -1)]
    return np.zeros(len(cells), np.int64)


def _cells(cells: Any) -> Any:
    """Data frames write a missing number as NaN. Bad UTF-8 matters only where it is used."""
    try:
        cells.validate(full=True)
    except pa.ArrowInvalid as error:
        if "UTF8" not in str(error):
            raise
        return _with_bad_text(cells)
    if not pa.types.is_floating(cells.type):
        return cells
    return taken(cells, np.arange(len(cells)), ~Column(cells).missing())


def _with_bad_text(cells: Any) -> list[Any]:
    """Give Python's values. Text that is not UTF-8 stays bytes, and so is no id, arm or number."""
    return list(map(_decoded, to_list(cells.view(_as_binary(cells.type)))))


def _as_binary(kind: Any) -> Any:
    if pa.types.is_struct(kind):
        return pa.struct([each.with_type(_as_binary(each.type)) for each in kind])
    if pa.types.is_map(kind):
        return pa.map_(_as_binary(kind.key_type), _as_binary(kind.item_type))
    if pa.types.is_list(kind):
        return pa.list_(_as_binary(kind.value_type))
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _as_binary(kind.value_type))
    return {pa.string(): pa.binary(), pa.large_string(): pa.large_binary()}.get(kind, kind)


def _decoded(cell: Any) -> Any:
    if isinstance(cell, dict):
        return {name: _decoded(each) for name, each in cell.items()}
    if isinstance(cell, list | tuple):
        return type(cell)(map(_decoded, cell))
    if isinstance(cell, bytes):
        with contextlib.suppress(UnicodeError):
            return cell.decode(errors=HALF_CHARACTERS)
    return cell
