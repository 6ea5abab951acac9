"""A column as times, and the form that each was written in."""

import contextlib
import re
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streaming_ci._base.arrays import Mask, Whole
from streaming_ci._base.dates import order_in, written_time
from streaming_ci._base.text import is_empty, label
from streaming_ci._base.times import DAWN, DAY, SECOND, instant, is_date, parse_time, unix_unit

from .._batches import Column, Faults, Fields, contents, present, to_numpy
from .casts import cast

# A time with a zone, one without, a date alone, and a Unix time.
ZONED, LOCAL, DATE, UNIX, NO_TIME = range(5)

_TYPES = [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in ("UTC", None)]
_MIDNIGHT = re.compile(r"[T ](0?0:00|12:00(:00)? ?[Aa])")
_PLAIN_PATTERN = re.compile(r"(%d([-/.])%m\2%Y|%m([-/.])%d\3%Y|%Y/%m/%d)( %H:%M(:%S)?)?")
_DATE_LENGTH = len("2026-03-01")
_EPOCH, _EXCEL_EPOCH, _EXCEL_DAYS = datetime(1970, 1, 1), datetime(1899, 12, 30), 100_000
_QUARTER_HOUR = 900 * SECOND  # clocks change only at these


class Times(NamedTuple):
    """DAWN where a cell is empty or bad. A date stands for the start of its day."""

    values: Whole
    given: Mask
    faults: Faults
    forms: Whole
    midnight: Mask  # by the clock that wrote it


def read_times(column: Column, fields: Fields) -> Times:
    faults, found = Faults(), None
    if column.type is not None and fields.time_format in ("", "date", "iso", "unix"):
        found = _usual(column)
    if found is None and column.is_text:
        found = _padded(column, fields.time_format or "%Y/%m/%d")
    if found is None:
        codes, cells = column.apply(lambda cell: _read(cell, fields), faults, (DAWN, NO_TIME))
        found = np.array(cells, np.int64).reshape(-1, 2)[codes].T
    values, forms = found
    midnight = (forms != NO_TIME) & (values % DAY == 0)
    elsewhere = np.flatnonzero((forms == ZONED) & (values % _QUARTER_HOUR == 0))
    if len(elsewhere) and (column.is_text or column.type is None):
        midnight[elsewhere] |= column.take(elsewhere).where(
            lambda it: bool(_MIDNIGHT.search(str(it)))
        )
    if fields.time_format in ("date", "excel date"):
        forms = np.where(midnight, DATE, forms)
    if fields.time_zone and (local := (forms == LOCAL) | (forms == DATE)).any():
        values = values.copy()
        values[local] -= _offsets(values[local], ZoneInfo(fields.time_zone))
    return Times(values, values != DAWN, faults, forms, midnight)


def _read(cell: Any, fields: Fields) -> tuple[int, int]:
    """As if in UTC. One that is not in the source's own format may be in a usual one."""
    if is_empty(cell):
        return DAWN, NO_TIME
    with contextlib.suppress(ValueError, TypeError, OverflowError, re.error):
        cell = _formatted(cell, fields.time_format)
    time = instant(cell)
    if is_date(cell):
        return time, DATE
    parsed = parse_time(cell) if isinstance(cell, str) else cell
    return time, UNIX if not isinstance(parsed, datetime) else ZONED if parsed.tzinfo else LOCAL


def _formatted(cell: Any, form: str) -> Any:
    if form.startswith("excel") and 0 < (days := float(cell)) < _EXCEL_DAYS:
        return _EXCEL_EPOCH + timedelta(seconds=round(days * 86_400))
    if "%" in form and not isinstance(cell, date):
        try:
            found = datetime.strptime(label(cell), form)
        except ValueError:  # the order of the date's parts is all that has to be known
            return written_time(label(cell), order_in(form))
        return found if re.search("%[HIXc]", form) else found.date()
    return cell


def _usual(column: Column) -> Any:
    """The times and their forms, if Arrow reads them all as `_read` does."""
    cells, given = column.cells, present(column.cells)

    def both(values: Any, forms: Any) -> tuple[Whole, Whole]:
        return np.where(given, values, DAWN), np.where(given, forms, NO_TIME)

    if column.is_absent:
        return both(DAWN, NO_TIME)
    if pa.types.is_timestamp(column.type):
        values = to_numpy(cells, np.int64)
        is_sane = np.abs(values[given]).max() < 6e10 * SECOND  # so that Python has such a year
        return both(values, ZONED if column.type.tz else LOCAL) if is_sane else None  # type: ignore[union-attr]
    for kind in _TYPES if column.is_text else ():
        if (found := cast(cells, kind)) is not None:
            local = np.where(contents(cells)[1] == _DATE_LENGTH, DATE, LOCAL)
            values = to_numpy(found, np.int64) // (1000 if kind.unit == "ns" else 1)
            return both(values, ZONED if kind.tz else local)
    if not (column.is_text or column.is_numeric) or (found := cast(cells, pa.float64())) is None:
        return None
    values = np.where(given, to_numpy(found, np.float64), 0.0)
    sizes = np.abs(values[given])
    if (unit := unix_unit(sizes.min())) is None or unit != unix_unit(sizes.max()):
        return None
    return both(np.rint(values * unit).astype(np.int64), UNIX)


def _padded(column: Column, pattern: str) -> Any:
    """The times and their forms, if each is the pattern with its zeros, and perhaps a clock.

    Arrow's parser is lax, so a time counts only if writing it again gives the same text.
    """
    if not _PLAIN_PATTERN.fullmatch(pattern):
        return None
    cells, given = column.cells, present(column.cells)
    for whole in (pattern, f"{pattern} %H:%M", f"{pattern} %H:%M:%S"):
        with contextlib.suppress(pa.ArrowException):
            pc.strptime(cells[:8], whole, "s")
            found = pc.strptime(cells, whole, "s")
            values = to_numpy(found, np.int64) * SECOND
            is_sane = (values[given] >= 0).all()  # so that Python has such a year
            if is_sane and pc.strftime(found, whole).equals(cells):
                form = LOCAL if "%H" in whole else DATE
                return np.where(given, values, DAWN), np.where(given, form, NO_TIME)
    return None


def _offsets(local: Whole, zone: ZoneInfo) -> Whole:
    """From UTC. In the hour that comes twice, the first is meant."""
    quarters, places = np.unique(local // _QUARTER_HOUR, return_inverse=True)
    starts = (_EPOCH + timedelta(minutes=15 * each) for each in quarters.tolist())
    seconds = [(zone.utcoffset(each) or timedelta()).total_seconds() for each in starts]
    return (np.array(seconds, np.int64) * SECOND)[places]
