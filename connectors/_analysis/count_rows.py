"""The rows of a table of counts: each stands for many events, and says how many of them were 1."""

import re

import numpy as np

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import quote

from .._batches import Batch, Column, Fields, from_numpy, loosely
from .._reading import SURELY, numbers

MAX_COUNT = 10**9 - 1
_THOUSANDS = "; if that mark is for thousands, name the other one with --decimal-mark"
_COUNT_COLUMN = re.compile(
    r"n|count|(.*_)?(impr\.?|impressions|sends|sent|delivered|views|visitors|users|sessions|trials)"
    r"(_.*)?"
)
_MORE_THAN_A_USERS = 100


def checked_counts(batch: Batch, count: str, reward: str, decimal_mark: str) -> Batch:
    """With both columns as numbers, a fault on each row that cannot be right, and no empty row."""
    found = []
    for name in (count, reward):
        # A count has no decimals, so any other mark in it is for thousands.
        values, given, faults = numbers(batch.column(name), quote(name), decimal_mark[:1] + SURELY)
        batch.faults.add(faults)
        batch.faults.flag(~given, lambda _, name=name: InvalidEvent(f"{quote(name)} is empty"))  # type: ignore[misc]
        batch.faults.flag(
            ~((values >= 0) & (values <= MAX_COUNT) & (values == np.floor(values))),
            lambda row, name=name, values=values: InvalidEvent(  # type: ignore[misc]
                f"{quote(name)} is {values[row]:.12g}, and must be a whole number from 0 to "
                f"{MAX_COUNT:,}{_THOUSANDS * bool(values[row] % 1)}"
            ),
        )
        batch = batch.with_column(name, Column(from_numpy(values)))
        found.append(values)
    counts, ones = found
    batch.faults.flag(
        ones > counts,
        lambda row: InvalidEvent(
            f"{quote(reward)} is {ones[row]:,.0f}, which is more than the {counts[row]:,.0f} of "
            f"{quote(count)}"
        ),
    )
    return batch.select((counts != 0) | ~batch.faults.clear_of(len(batch)))


def count_column_of(batch: Batch, fields: Fields) -> str | None:
    """One with the name of a count, and a row for each time and arm or else large values."""
    name = next((each for each in batch.names() if _COUNT_COLUMN.fullmatch(loosely(each))), None)
    if name is None or batch.column(fields.timestamp).is_absent:
        return None
    times, arms = (batch.column(each).distinct()[0] for each in (fields.timestamp, fields.arm))
    cells = len(set(zip(times.tolist(), arms.tolist(), strict=True)))
    counts, ones = (numbers(batch.column(each), "", ".").values for each in (name, fields.reward))
    is_large = (counts >= _MORE_THAN_A_USERS).mean() > 0.5 and ones.max() > 1
    is_table = cells == len(batch) or (is_large and (ones <= counts).all())
    return name if 2 * len(set(times.tolist())) <= cells and is_table else None
