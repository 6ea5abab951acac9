"""Zeros that may stand for no value, as in Protobuf, are read by the role of their field."""

from collections.abc import Collection

from streaming_ci._base.arrays import Mask

from .._batches import UNSET, Batch, Column

_NO_NAME = "UNSPECIFIED", "UNKNOWN"  # how the first value of an enum ends, where it means none


def is_unset(batch: Batch, path: str) -> Mask:
    return batch.column(UNSET).where(lambda paths: path in (paths or "").split())


def without_zeros(batch: Batch, paths: Collection[str]) -> Batch:
    """With nulls in those fields where they are unset, unless an enum has a name for its 0."""
    for path in paths:
        if (unset := is_unset(batch, path)).any():
            column = batch.column(path)
            unset &= column.where(lambda cell: not isinstance(cell, str) or cell.endswith(_NO_NAME))
            cells = zip(column.values(), unset.tolist(), strict=True)
            batch = batch.with_column(path, Column([None if gone else it for it, gone in cells]))
    return batch
