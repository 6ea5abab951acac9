"""Times and durations, as whole microseconds so that a window's edge is exact."""

import contextlib
import numbers
import re
import time
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .dates import pattern_for, possible_orders, written_time
from .errors import InvalidDesign, InvalidEvent
from .text import quote

SECOND = 1_000_000
DAY = 86_400 * SECOND
# Before and after every time that can be read, with room to add a window within 64 bits.
DAWN, NEVER = -(2**61), 2**61

_UNITS = {"ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86400}
_PART = r"(\d+(?:\.\d+)?)\s*(ms|s|m|h|d)\s*"
_LONGEST = 3650 * 86400

Duration = str | float | timedelta
Timestamp = str | float | date


def duration(name: str, value: Any) -> int:
    """From seconds, a timedelta, or text such as "500ms", "10m" or "1h30m"."""
    seconds: Any = value
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
    elif isinstance(value, str) and re.fullmatch(r"\d+(\.\d+)?", value):
        seconds = float(value)
    elif isinstance(value, str) and re.fullmatch(f"(?:{_PART})+", value):
        seconds = sum(float(size) * _UNITS[unit] for size, unit in re.findall(_PART, value))
    if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real):
        raise InvalidDesign(
            f"{name} must be a duration such as '500ms', '5s', '10m' or '1d', not {quote(value)}"
        )
    if not 0 <= float(seconds) <= _LONGEST:
        raise InvalidDesign(f"{name} must be from 0 to 3650 days, not {quote(value)}")
    return round(float(seconds) * SECOND)


def now() -> int:
    return time.time_ns() // 1000


def instant(value: Any) -> int:
    """From text, a datetime, or a Unix time in s, ms, µs or ns. No zone means UTC."""
    try:
        moment = parse_time(value) if isinstance(value, str) else value
        if isinstance(moment, datetime):
            aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
            return round(aware.timestamp() * SECOND)
        if isinstance(moment, np.datetime64):
            return instant(moment.astype("datetime64[us]").item())
        if isinstance(moment, date):
            return instant(moment.isoformat())
        is_number = isinstance(moment, int | float | numbers.Real) and not isinstance(moment, bool)
        if is_number and (unit := unix_unit(float(moment))) is not None:
            return round(float(moment) * unit)
    except (ValueError, OverflowError):
        pass
    raise InvalidEvent(f"timestamp {quote(value)} cannot be read; {_advice(value)}")


def _advice(value: Any) -> str:
    orders = sorted(possible_orders(value)) if isinstance(value, str) else []
    if not orders:
        return "write it as 2026-12-20T10:00:00Z or a Unix time"
    patterns = " or ".join(f'"{pattern_for(value, order)}"' for order in orders)
    return (
        "write it as 2026-12-20T10:00:00Z, or say in which order all the dates have the day and "
        f"the month, by setting time_format or --time-format to {patterns}"
    )


def is_date(value: Any) -> bool:
    """Whether it names a whole day, and no time in it."""
    if isinstance(value, str):
        if len(value := value.strip()) == 10 and value[4] == value[7] == "-":
            return True
        with contextlib.suppress(ValueError):
            return ":" not in value and type(written_time(value)) is date
    return type(value) is date or (isinstance(value, np.datetime64) and value.dtype == "M8[D]")


def latest_possible(time: Any, dated: Any) -> Any:
    """A time, or each of an array. One that is only a date may be from the end of its day."""
    return time + (DAY - 1) * dated


def iso(time: int) -> str:
    return (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=time)).isoformat()


def unix_unit(time: float) -> float | None:
    """It goes by size: 1e11 is the year 5138 in seconds, and 1973 in milliseconds."""
    units = (1e11, SECOND), (1e14, 1000), (1e17, 1), (1e20, 1e-3)
    return next((unit for limit, unit in units if -limit < time < limit), None)


def parse_time(text: str) -> date | float:
    """Read a Unix time, ISO 8601, or a date that can be read only one way. Raises ValueError."""
    try:
        return _iso_time(text) if "-" in text[1:] else float(text)
    except ValueError:
        return written_time(text)


def _iso_time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        plain = text.strip().upper().removesuffix("UTC").rstrip()
        found = datetime.fromisoformat(re.sub(r" (?=[+Z-])", "", plain))
        in_utc = found.tzinfo is None and text.strip().upper().endswith("UTC")
        return found.replace(tzinfo=UTC) if in_utc else found


class Clock:
    """The latest time that two events in a row have reached, so one wild time cannot move it."""

    __slots__ = ("last", "time")

    def __init__(self, time: int = DAWN, last: int = DAWN) -> None:
        self.time = time
        self.last = last

    def see(self, time: int) -> None:
        reached = time if time < self.last else self.last
        if reached > self.time:
            self.time = reached
        self.last = time

    def see_all(self, times: NDArray[np.int64]) -> NDArray[np.int64]:
        """Gives what the clock showed before each, and at the end."""
        reached = np.minimum(times, np.concatenate(([self.last], times))[:-1])
        shown = np.maximum.accumulate(np.concatenate(([self.time], reached)))
        self.time, self.last = int(shown[-1]), int(times[-1]) if len(times) else self.last
        return shown
