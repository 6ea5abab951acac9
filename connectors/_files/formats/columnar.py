"""Parquet, and Arrow's own files and streams, of which Feather is one."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ..._batches import Batch, Column, Fields, taken
from ..source import Source

_ROWS_IN_BATCH = 50_000


def read_parquet(source: Source, fields: Fields) -> Iterator[Batch]:
    import pyarrow.parquet

    def parts(file: Any) -> Any:
        reader = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
        return reader.iter_batches(_ROWS_IN_BATCH)

    return _batches(source, "Parquet", parts)


def read_arrow(source: Source, fields: Fields) -> Iterator[Batch]:
    def parts(file: Any) -> Any:
        if source.head.startswith(b"FEA1"):
            import pyarrow.feather

            return pyarrow.feather.read_table(file).to_batches()
        if not source.head.startswith(b"ARROW1"):
            return pa.ipc.open_stream(file)
        reader = pa.ipc.open_file(file)
        return map(reader.get_batch, range(reader.num_record_batches))

    return _batches(source, "Arrow", parts)


def _batches(source: Source, kind: str, parts: Callable[[Any], Iterable[Any]]) -> Iterator[Batch]:
    source.unit, first = "row", 1
    with source.as_file() as file:
        try:
            for part in parts(file):
                part.validate(full=True)
                for start in range(0, part.num_rows, _ROWS_IN_BATCH):
                    rows = part.slice(start, _ROWS_IN_BATCH)
                    columns = dict(
                        zip(rows.schema.names, map(_nan_as_null, rows.columns), strict=True)
                    )
                    yield Batch.of_columns(columns, first + np.arange(rows.num_rows))
                    first += rows.num_rows
        except (pa.ArrowException, OSError) as error:
            raise source.error(f"the {kind} file is damaged or cut short ({error})") from None


def _nan_as_null(cells: Any) -> Any:
    """Data frames write a missing number as NaN."""
    if not pa.types.is_floating(cells.type):
        return cells
    return taken(cells, np.arange(len(cells)), ~Column(cells).missing())
