"""Zeros and defaults that may stand for no value, as in Protobuf, are read by their role."""

from collections.abc import Callable, Collection
from typing import Any

from streaming_ci._base.arrays import Mask

from .._batches import UNSET, Batch, Column

_NO_NAME = "UNSPECIFIED", "UNKNOWN"  # how the first value of an enum ends, where it means none


def is_unset(batch: Batch, path: str) -> Mask:
    return batch.column(UNSET).where(lambda paths: path in (paths or "").split())


def names_nothing(cell: Any) -> bool:
    """Say whether an enum's name says that it has no value."""
    return isinstance(cell, str) and cell.endswith(_NO_NAME)


def without_unset(batch: Batch, paths: Collection[str]) -> Batch:
    """Put nulls in those fields where they are unset, since no default can be an id or a time."""
    return _with_nulls(batch, paths, lambda cell: True)


def without_zeros(batch: Batch, paths: Collection[str]) -> Batch:
    """Do the same, but keep a default that the schema states, and an enum's name for its 0."""
    return _with_nulls(batch, paths, lambda cell: not cell or names_nothing(cell))


def as_set(batch: Batch, path: str, rows: Mask) -> Batch:
    """Take the zero or the default in that field of those rows as meant."""
    cells = batch.column(UNSET).values()
    for row in rows.nonzero()[0].tolist():
        cells[row] = " ".join(each for each in cells[row].split() if each != path)
    return batch.with_column(UNSET, Column(cells))


def _with_nulls(batch: Batch, paths: Collection[str], is_void: Callable[[Any], bool]) -> Batch:
    for path in paths:
        if (unset := is_unset(batch, path)).any():
            column = batch.column(path)
            unset &= column.where(is_void)
            cells = zip(column.values(), unset.tolist(), strict=True)
            batch = batch.with_column(path, Column([None if gone else it for it, gone in cells]))
    return batch
