"""Parquet, a few thousand rows at a time."""

import contextlib
import tempfile
from collections.abc import Iterator
from typing import Any

from ..._failures import require
from ..source import Source
from .batches import Batch, Records, Table

_ROWS_IN_BATCH = 8192


def read_parquet(source: Source) -> Iterator[Batch]:
    require("parquet", "reading Parquet", "pyarrow")
    import pyarrow
    import pyarrow.parquet

    source.unit = "row"
    with contextlib.ExitStack() as stack:
        file = source.seekable_file()
        if file is None:  # the index is at the end, so a stream must be stored first
            file = stack.enter_context(tempfile.TemporaryFile())
            file.writelines(source.chunks())
        first = 1
        try:
            reader = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
            for batch in reader.iter_batches(_ROWS_IN_BATCH):
                columns = zip(batch.schema.names, map(_values, batch.columns), strict=True)
                table = Table(range(first, first + batch.num_rows), dict(columns))
                first += batch.num_rows
                nested = any(pyarrow.types.is_nested(field.type) for field in batch.schema)
                yield Records(table.lines, list(table.records())) if nested else table
        except (pyarrow.ArrowException, OSError) as error:
            raise source.error(f"the Parquet file is damaged or cut short ({error})") from None


def _values(column: Any) -> list[Any]:
    import pyarrow

    if pyarrow.types.is_timestamp(column.type):
        # Python's datetime has no nanoseconds, and named zones may be unknown here.
        column = column.cast(pyarrow.timestamp("us"), safe=False)
    values: list[Any] = column.to_pylist()
    if pyarrow.types.is_map(column.type):
        return [None if pairs is None else dict(pairs) for pairs in values]
    if pyarrow.types.is_floating(column.type):  # data frames write a missing number as NaN
        return [None if value != value else value for value in values]
    return values
