"""The ids and units that joins go by, as text."""

import numbers
import re
import uuid
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from .errors import InvalidEvent
from .text import is_missing, label, quote

MAX_ID = 256
# Stands in an event for any placeholder. No id is equal to it, since ids are trimmed.
PLACEHOLDER = " placeholder"
# What PostHog will not merge by, what Segment advises to block, and GA4's "(not set)". Each may be
# in quotes and in any case. Arrow matches this too, so it keeps to the syntax of RE2.
PLACEHOLDER_PATTERN = (
    r"""["']?(?:anonymous|guest|unknown|undefined|null|nil|none|nan|true|false|id|email"""
    r"|distinct_?id|not_authenticated|\[object object\]|\(not set\)|\$posthog_cookieless"
    r"""|-1|[0-]+)["']?"""
)
# Placeholders that may also be a real user's number. They link nobody, but can be a unit's id.
DOUBTFUL_NUMBERS = frozenset(["-1", *("0" * digits for digits in range(1, 21))])

_PLACEHOLDER = re.compile(PLACEHOLDER_PATTERN, re.IGNORECASE)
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


def is_placeholder(id: str) -> bool:
    """Say whether an id is one that programs send for a user whom they do not know."""
    return id == PLACEHOLDER or _PLACEHOLDER.fullmatch(id) is not None


def usable_ids(ids: Iterable[str | None]) -> list[str]:
    """Give the distinct ids of one record, with any placeholders as one `PLACEHOLDER` at the end.

    One of the `DOUBTFUL_NUMBERS` keeps its own text there, for the join to judge.
    """
    given = [id for id in dict.fromkeys(ids) if id is not None]
    usable = [id for id in given if not is_placeholder(id)]
    placeholders = [id for id in given if id not in usable]
    if not placeholders:
        return usable
    if len(placeholders) == 1 and placeholders[0] in DOUBTFUL_NUMBERS:
        return [*usable, *placeholders]
    return [*usable, PLACEHOLDER]
