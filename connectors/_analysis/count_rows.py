"""The rows of a table of counts: each stands for many events, and says how many of them were 1."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from streaming_ci._base.errors import InvalidDesign, InvalidEvent
from streaming_ci._base.text import quote

from .._batches import NO_COLUMN, Batch, Column, Fields, Spelling, from_numpy, loosely
from .._reading import SURELY, numbers
from .header import Header
from .mode import Mode

MAX_COUNT = 10**9 - 1
_THOUSANDS = "; if that mark is for thousands, name the other one with --decimal-mark"
_COUNT_COLUMN = re.compile(
    r"n|count|(.*_)?(impr\.?|impressions|sends|sent|delivered|views|visitors|users|sessions|trials)"
    r"(_.*)?"
)
_MORE_THAN_A_USERS = 100


class CountRows(Mode):
    """A table with a row for each period and arm. `CountTable` makes events of its rows."""

    has_draws = False
    steps = "events"

    def __init__(self, column: str, is_cumulative: bool | None) -> None:
        self.column = column  # that of the counts
        self.is_cumulative = is_cumulative  # None if the user has not said

    @staticmethod
    def refusal() -> InvalidDesign:
        """The error for any setting that needs single events."""
        return InvalidDesign(
            "a table of counts has no units, ids or context, so --count-column goes with no "
            "--config, window, default reward, covariates, policies or segments, nor with "
            "--contextual or --no-propensities"
        )

    def design_settings(
        self, given: Mapping[str, Any], joining: Mapping[str, Any], has_config: bool
    ) -> dict[str, Any]:
        of_events = "contextual", "covariates", "policies", "segments"
        if has_config or joining or any(given.get(each) for each in of_events):
            raise self.refusal()
        return {"reward_bounds": (0, 1), **given}

    def columns(self, header: Header, given: Fields) -> dict[str, str]:
        """Such tables often call an arm's probability its weight."""
        if given.propensity != Fields.propensity:
            return {}
        return {"propensity": header.find(given.propensity) or header.find("weight") or NO_COLUMN}

    def preparation(self, header: Header, spelling: Spelling) -> Callable[[Batch], Batch]:
        count = header.require(self.column, "--count-column")
        is_stated = spelling.decimal_mark.endswith(SURELY)
        mark = spelling.decimal_mark if is_stated else header.source.usual_decimal_mark
        return lambda batch: _checked_counts(batch, count, spelling.fields.reward, mark or ".")


def _checked_counts(batch: Batch, count: str, reward: str, decimal_mark: str) -> Batch:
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
                f"{MAX_COUNT:,}{_THOUSANDS if _has_decimals(values[row]) else ''}"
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


def _has_decimals(value: float) -> bool:
    return math.isfinite(value) and value != math.floor(value)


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
