"""A column as numbers, times or ids.

Arrow converts a column whose cells are all in the usual form, where it agrees with the rule for one
cell. Any other column goes through that rule, once for each distinct value.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from streaming_ci._base.arrays import Floats, Mask, Whole
from streaming_ci._base.text import is_empty
from streaming_ci._base.times import DAWN, instant, unix_unit
from streaming_ci._events import as_float
from streaming_ci._join import MAX_ID

from .arrow import contents, present, taken, to_numpy
from .cells import number
from .column import Column
from .faults import Faults

_TIME_TYPES = [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in ("UTC", None)]


def numbers(column: Column, name: str, decimal_mark: str, faults: Faults) -> tuple[Floats, Mask]:
    """The values, and which cells have one."""
    if column.is_absent:
        return np.full(len(column), np.nan), np.zeros(len(column), np.bool_)
    usual = column.is_numeric or (column.is_text and decimal_mark == ".")
    if usual and (cast := _cast(column.cells, pa.float64())) is not None:
        given = present(cast)
        return np.where(given, to_numpy(cast, np.float64), np.nan), given

    def read(cell: Any) -> float | None:
        value = number(name, cell, decimal_mark) if isinstance(cell, str) else cell
        return None if value is None else as_float(name, value)

    codes, values = column.apply(read, faults, math.nan)
    given = np.array([each is not None for each in values], np.bool_)
    return np.array(values, np.float64).take(codes), given.take(codes)


def times(column: Column, faults: Faults) -> Whole:
    """DAWN where a cell is empty."""
    if column.is_absent:
        return np.full(len(column), DAWN)
    if column.type is not None and (found := _usual_times(column)) is not None:
        return np.where(present(column.cells), found, DAWN)
    return column.mapped(lambda cell: DAWN if is_empty(cell) else instant(cell), faults, DAWN)


def ids(column: Column, rule: Callable[[Any], str | None], faults: Faults, strict: bool) -> Any:
    """As Arrow's text, with a null where the rule gives none.

    The rule must leave whole numbers, and short text with no spaces, as they are. A `strict` one
    also reads 17.0 as 17, and NULL as none.
    """
    if column.is_absent:
        return pa.nulls(len(column), pa.string())
    if column.type in (pa.int64(), pa.uint64()):
        return column.cells.cast(pa.string())
    if column.is_graphic():
        data, lengths = contents(column.cells)
        marks = data[:-1][data[1:] == ord("0")] if strict else data[:0]
        plain = not np.isin(marks, list(b".,")).any()
        if plain and lengths.max() <= MAX_ID:
            none = column.missing() if strict else lengths == 0
            return (
                taken(column.cells, np.arange(len(column)), ~none) if none.any() else column.cells
            )
    codes, texts = column.apply(lambda cell: rule(cell) or None, faults)
    return taken(pa.array(texts, pa.string()), codes)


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
    return (
        None
        if unit is None or unit != unix_unit(sizes.max())
        else np.rint(values * unit).astype(np.int64)
    )


def _cast(cells: Any, kind: Any) -> Any:
    """None if some cell does not convert. Failing is slow, so the first ones are tried alone."""
    with contextlib.suppress(pa.ArrowException):
        cells[:8].cast(kind, safe=False)
        return cells.cast(kind, safe=False)
    return None
