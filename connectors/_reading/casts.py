"""A column as numbers or ids.

Arrow converts a column whose cells are all in the usual form, where it agrees with the rule for one
cell. Any other column goes through that rule, once for each distinct value.
"""

import contextlib
import math
import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streaming_ci._base.arrays import Mask, Whole
from streaming_ci._base.ids import MAX_ID, optional_id
from streaming_ci._events import as_float

from .._batches import Column, Faults, contents, picked, present, taken, to_numpy
from .cells import number

_FLOAT_LIKE = re.compile(rb"[.,]0|\.\d+[eE]\d|[eE]\+")


class Converted(NamedTuple):
    """A column's values, the cells that are not empty, and those that cannot be read."""

    values: Any
    given: Mask
    faults: Faults

    def take(self, rows: Whole) -> "Converted":
        """The rows must rise."""
        if len(rows) == len(self.given):
            return self
        return Converted(picked(self.values, rows), self.given[rows], self.faults.take(rows))


def numbers(column: Column, name: str, decimal_mark: str) -> Converted:
    """NaN where a cell is empty or bad."""
    usual = column.is_absent or column.is_numeric or (column.is_text and decimal_mark == ".")
    if usual and (found := cast(column.cells, pa.float64())) is not None:
        given = present(found)
        return Converted(np.where(given, to_numpy(found, np.float64), np.nan), given, Faults())

    def read(cell: Any) -> float | None:
        value = number(name, cell, decimal_mark)
        return None if value is None else as_float(name, value)

    codes, values = column.apply(read, faults := Faults(), math.nan)
    given = np.array([each is not None for each in values], np.bool_)
    return Converted(np.array(values, np.float64).take(codes), given.take(codes), faults)


def ids(column: Column, name: str) -> Converted:
    """As Arrow's text, with a null where a cell is empty or bad."""
    faults = Faults()
    if column.is_absent or column.type in (pa.int64(), pa.uint64()):
        texts = column.cells.cast(pa.string())
    elif column.is_graphic() and _are_plain_ids(*contents(column.cells)):
        missing = column.missing()
        texts = (
            taken(column.cells, np.arange(len(column)), ~missing) if missing.any() else column.cells
        )
    else:
        codes, found = column.apply(lambda cell: optional_id(cell, name), faults)
        texts = taken(pa.array(found, pa.string()), codes)
    return Converted(texts, present(texts), faults)


def _are_plain_ids(data: Any, lengths: Any) -> bool:
    """Whether none is too long, or could be a whole number that was written as a float."""
    text = data.tobytes()
    has_marks = any(mark in text for mark in b".,+")
    return bool(lengths.max() <= MAX_ID and not (has_marks and _FLOAT_LIKE.search(text)))


def cast(cells: Any, kind: Any) -> Any:
    """None if some cell does not convert. Failing is slow, so the first ones are tried alone."""
    with contextlib.suppress(pa.ArrowException):
        cells[:8].cast(kind, safe=False)
        return cells.cast(kind, safe=False)
    return None
