"""Whether a source's dates, such as 01/03/2026, have the day or the month first."""

import contextlib
from datetime import date
from typing import NamedTuple

import pyarrow.compute as pc

from streaming_ci._base.dates import Order, pattern_for, possible_orders
from streaming_ci._base.text import quote
from streaming_ci._base.times import parse_time

from .._batches import Column

_LONGEST_DATE = len("01/03/2026")


class _Witness(NamedTuple):
    text: str
    orders: set[Order]


class DateOrder:
    """Narrows the orders down with each column that it is shown."""

    def __init__(self) -> None:
        self._left: _Witness | None = None  # the orders, and the date that last narrowed them
        # A spreadsheet converts the dates that fit its own order, rightly or not, and leaves the
        # rest as text. So beside other dates, the text proves nothing.
        self._has_other_dates = False
        self.conflict: str | None = None  # why no one order reads all the dates

    @property
    def time_format(self) -> str:
        """The setting that reads them, or nothing while they can be read in several ways."""
        if self.conflict or self._has_other_dates:
            return ""
        if self._left is None or len(self._left.orders) > 1:
            return ""
        return pattern_for(self._left.text, *self._left.orders)

    def see(self, column: Column) -> None:
        if column.is_text:  # without the time of day, few cells differ
            trimmed = pc.utf8_trim_whitespace(column.cells)
            column = Column(pc.utf8_slice_codeunits(trimmed, 0, _LONGEST_DATE))
        for cell in column.distinct()[1]:
            if isinstance(cell, str) and (orders := possible_orders(cell)):
                self._narrow(_Witness(cell, orders))
            else:
                self._has_other_dates |= _is_date(cell)

    def _narrow(self, new: _Witness) -> None:
        if self._left is None:
            self._left = new
        elif self._left.orders.isdisjoint(new.orders):
            self.conflict = self.conflict or (
                f"the dates {quote(self._left.text)} and {quote(new.text)} have the day and the "
                "month in different orders; write them all one way, such as 2026-03-01"
            )
        elif not self._left.orders <= new.orders:
            self._left = _Witness(new.text, self._left.orders & new.orders)


def has_numeric_dates(column: Column) -> bool:
    """Say whether any cell starts with a date whose order has to be known."""
    if column.is_text:
        pattern = r"^\s*\d\d?[-/.]\d\d?[-/.]\d\d"
        column = Column(column.cells.filter(pc.match_substring_regex(column.cells, pattern))[:100])
    elif column.type is not None:
        return False
    return any(isinstance(cell, str) and possible_orders(cell) for cell in column.values())


def _is_date(cell: object) -> bool:
    with contextlib.suppress(ValueError):
        return isinstance(parse_time(cell) if isinstance(cell, str) else cell, date)
    return False
