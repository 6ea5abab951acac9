"""The field that has each record's arm, and the records of users who are in none."""

import numpy as np

from streaming_ci._base.arrays import Mask
from streaming_ci._base.text import label
from streaming_ci._design import Design
from streaming_ci._join import is_no_arm

from .._batches import Batch, Column, Spelling
from .._reading import Records

# PostHog's flags of config version 2 have a value apart from their variant, and two variants may
# have one value. A call of such a flag names a variant only if an experiment gave the value.
_VALUE = "$feature_flag_response"
_VARIANT = "$feature_flag_variant_key"
_VERSION = "$feature_flag_config_version"


def arm_column(batch: Batch, spelling: Spelling) -> Column:
    """Give the rows' arms, with none where a flag says that the user is in no experiment."""
    path = spelling.fields.arm
    values = batch.column(path)
    if not path.endswith(_VALUE):
        return values
    parent = path.removesuffix(_VALUE)
    variants = batch.column(parent + _VARIANT)
    goes_by_variant = batch.column(parent + _VERSION).where(lambda cell: label(cell) == "2")
    goes_by_variant |= ~variants.empty()
    if not goes_by_variant.any():
        return values
    cells = list(values.values())
    rows = np.flatnonzero(goes_by_variant)
    for row, variant in zip(rows.tolist(), variants.take(rows).values(), strict=True):
        cells[row] = variant
    return Column(cells)


def outside_rows(records: Records, design: Design) -> Mask:
    """Mark the rows whose arm is what a flag gives a user outside the experiment."""
    arms = arm_column(records.batch, records.spelling)
    outside = arms.where(lambda arm: is_no_arm(arm, design.arms)) | arms.empty()
    # Beside propensities, such a value is a mistake.
    return outside & records.has_arm & ~records.has_propensities
