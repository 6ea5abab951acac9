"""The ids and units that joins go by, as text."""

import numbers
import re
import uuid
from decimal import Decimal
from typing import Any

from .errors import InvalidEvent
from .text import is_missing, label, quote

MAX_ID = 256

_EXACT = 2**53  # a float has every whole number below this
_WHOLE = re.compile(r"([+-]?\d+)[.,]0+", re.ASCII)
# With a point or a sign, which a hexadecimal id such as 12e45 has not.
_EXPONENT = re.compile(r"-?\d(\.\d{1,20}[eE]\+?|[eE]\+)\d{1,2}", re.ASCII)


def check_id(value: Any, name: str = "id") -> str:
    """An id or a unit as text, so that 17, "17" and 17.0 match."""
    if isinstance(value, str):
        value = plain_id(value)
    elif isinstance(value, float) and value.is_integer() and abs(value) < _EXACT:
        value = str(int(value))
    elif isinstance(value, Decimal) and value.is_finite() and value.adjusted() < MAX_ID:
        value = plain_id(f"{value:f}")
    elif isinstance(value, numbers.Integral | uuid.UUID) and not isinstance(value, bool):
        value = str(value)
    else:
        raise InvalidEvent(f"{name} must be a string, an integer or a UUID, not {quote(value)}")
    if not 0 < len(value) <= MAX_ID:
        raise InvalidEvent(f"{name} must be 1 to {MAX_ID} characters long, not {quote(value)}")
    text: str = value
    return text


def optional_id(value: Any, name: str = "id") -> str | None:
    return None if is_missing(value) else check_id(value, name)


def plain_id(text: str) -> str:
    """A column of whole numbers that became floats has 17.0 there, or 1.0000001E7, or 1e+05."""
    text = text.strip()
    if ("E" in text or "e" in text) and _EXPONENT.fullmatch(text):
        value = Decimal(text)
        return str(int(value)) if value == int(value) and abs(value) < _EXACT else text
    if ".0" not in text and ",0" not in text:
        return text
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else label(text)
