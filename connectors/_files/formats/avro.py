"""Avro's container files."""

import itertools
from collections.abc import Iterator

import numpy as np

from streaming_ci._base.text import quote

from ..._batches import Batch, Fields
from ..source import Source

_ROWS_IN_BATCH = 10_000


def read_avro(source: Source, fields: Fields) -> Iterator[Batch]:
    import fastavro

    source.unit, first = "row", 1
    with source.as_file() as file:
        try:
            reader = fastavro.reader(file)
            while rows := list(itertools.islice(reader, _ROWS_IN_BATCH)):
                if not all(isinstance(row, dict) for row in rows):
                    raise ValueError("its values are not records")
                yield Batch(rows, first + np.arange(len(rows)), is_table=True)
                first += len(rows)
        except Exception as error:  # each codec has errors of its own
            raise source.error(f"the Avro file is damaged or cut short ({quote(error)})") from None
