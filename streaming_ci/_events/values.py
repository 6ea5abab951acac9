"""The rules for one number in an event."""

import math
import numbers
from decimal import Decimal
from typing import Any

import numpy as np

from .._base.errors import InvalidEvent
from .._base.limits import MAX_REWARD
from .._base.text import quote


def as_float(name: str, value: Any) -> float:
    if type(value) not in (float, int, bool):
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        is_number = isinstance(value, numbers.Real | Decimal | np.bool_)
        if not is_number or isinstance(value, np.timedelta64):
            raise InvalidEvent(f"{name} must be a number, not {quote(value)}")
    try:
        return float(value)
    except OverflowError:
        return math.inf


def finite(name: str, value: Any) -> float:
    """A number that the state can take in."""
    number = float(value) if type(value) is bool else as_float(name, value)
    if abs(number) <= MAX_REWARD:
        return number
    if math.isfinite(number):
        raise InvalidEvent(f"{name} {number:g} is beyond the limit of ±{MAX_REWARD:g}")
    fault = "NaN" if math.isnan(number) else "infinite"
    raise InvalidEvent(f"{name} is {fault}; it must be a finite number")


def covariate(name: str, value: Any) -> float:
    """NaN if it is missing."""
    if type(value) is float and abs(value) <= MAX_REWARD:
        return value
    what = f"covariate {quote(name)}"
    is_missing = value is None or type(value).__name__ == "NAType"  # which is pandas.NA
    return math.nan if is_missing or math.isnan(as_float(what, value)) else finite(what, value)
