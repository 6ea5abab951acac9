"""A Protobuf reward of 0 that may only have been left out."""

from ..._records import Batch, Column, Fields

UNSET_REWARD = "\0unset reward"


def as_assignments(batch: Batch, fields: Fields) -> Batch:
    """Where rewards come apart, such a zero beside an arm must not shut out the real reward."""
    if UNSET_REWARD not in batch.names():
        return batch
    unset = ~batch.column(UNSET_REWARD).empty() & ~batch.column(fields.arm).empty()
    cells = zip(batch.column(fields.reward).values(), unset.tolist(), strict=True)
    return batch.with_column(
        fields.reward, Column([None if gone else cell for cell, gone in cells])
    )
