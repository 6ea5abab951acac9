"""A column as numbers, times or ids.

Arrow converts a column whose cells are all in the usual form, where it agrees with the rule for one
cell. Any other column goes through that rule, once for each distinct value.
"""

import contextlib
import math
import re
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streaming_ci._base.arrays import Mask, Whole
from streaming_ci._base.text import is_empty
from streaming_ci._base.times import DAWN, instant, unix_unit
from streaming_ci._events import as_float
from streaming_ci._join import MAX_ID, optional_id

from .._batches import Column, Faults, Spelling, contents, picked, present, taken, to_numpy
from .cells import number

_TIME_TYPES = [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in ("UTC", None)]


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
    if usual and (cast := _cast(column.cells, pa.float64())) is not None:
        given = present(cast)
        return Converted(np.where(given, to_numpy(cast, np.float64), np.nan), given, Faults())

    def read(cell: Any) -> float | None:
        value = number(name, cell, decimal_mark)
        return None if value is None else as_float(name, value)

    codes, values = column.apply(read, faults := Faults(), math.nan)
    given = np.array([each is not None for each in values], np.bool_)
    return Converted(np.array(values, np.float64).take(codes), given.take(codes), faults)


def moment(cell: Any, spelling: Spelling) -> int:
    """The time in one cell. One that is not in the source's own format may be in a usual one."""
    if spelling.time_format and isinstance(cell, str):
        with contextlib.suppress(ValueError, re.error):
            cell = datetime.strptime(cell.strip(), spelling.time_format)
    return instant(cell)


def is_time(cell: Any, spelling: Spelling) -> bool:
    return not times(Column([cell]), spelling).faults


def times(column: Column, spelling: Spelling) -> Converted:
    """DAWN where a cell is empty or bad."""
    faults, is_plain = Faults(), column.type is not None and not column.is_absent
    if is_plain and not spelling.time_format and (found := _usual_times(column)) is not None:
        values = np.where(present(column.cells), found, DAWN)
    else:
        values = column.mapped(
            lambda cell: DAWN if is_empty(cell) else moment(cell, spelling), faults, DAWN
        )
    return Converted(values, values != DAWN, faults)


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
    """Whether none is too long, or could be a whole number with decimals."""
    before_zeros = data[:-1][data[1:] == ord("0")]
    return bool(lengths.max() <= MAX_ID and not np.isin(before_zeros, list(b".,")).any())


def _usual_times(column: Column) -> Whole | None:
    cells = column.cells
    if pa.types.is_timestamp(column.type):
        return to_numpy(cells, np.int64)
    if not (column.is_text or column.is_numeric):
        return None
    for kind in _TIME_TYPES if column.is_text else ():
        if (cast := _cast(cells, kind)) is not None:
            moments: Whole = to_numpy(cast, np.int64) // (1000 if kind.unit == "ns" else 1)
            return moments
    if (cast := _cast(cells, pa.float64())) is None:
        return None
    given = present(cast)
    values = np.where(given, to_numpy(cast, np.float64), 0.0)
    sizes = np.abs(values[given])
    unit = unix_unit(sizes.min())
    if unit is None or unit != unix_unit(sizes.max()):
        return None
    return np.rint(values * unit).astype(np.int64)


def _cast(cells: Any, kind: Any) -> Any:
    """None if some cell does not convert. Failing is slow, so the first ones are tried alone."""
    with contextlib.suppress(pa.ArrowException):
        cells[:8].cast(kind, safe=False)
        return cells.cast(kind, safe=False)
    return None
