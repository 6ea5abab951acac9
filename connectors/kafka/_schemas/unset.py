"""Protobuf values of 0 that may only have been left out."""

from streaming_ci._base.arrays import Mask
from streaming_ci._design import Design

from ..._records import Batch, Column, Naming

UNSET = "\0unset"  # a record's field with their paths, and a space between them


def as_assignments(batch: Batch, naming: Naming, design: Design) -> Batch:
    """Where rewards come apart, such zeros beside an arm must not pass for the real reward."""
    if UNSET not in batch.names():
        return batch
    paths = {naming.path(each.value or name) for name, each in design.metrics.items()}
    columns = {path: batch.column(path) for path in {naming.fields.reward, *paths}}
    unset = ~batch.column(naming.fields.arm).empty()
    for path, column in columns.items():
        unset &= column.empty() | _lists(batch.column(UNSET), path)
    for path, column in columns.items():
        if (unset & ~column.empty()).any():
            cells = zip(column.values(), unset.tolist(), strict=True)
            batch = batch.with_column(
                path, Column([None if gone else cell for cell, gone in cells])
            )
    return batch


def _lists(column: Column, path: str) -> Mask:
    return column.where(lambda paths: path in (paths or "").split())
