"""From bytes to a record."""

import json
from typing import Any

import msgspec

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import Record

from .half_characters import HALF_CHARACTERS, without_lone_surrogates

MAX_RECORD = 1 << 20
MAX_NESTING = 64


class Tombstone(InvalidEvent):
    """A record with no value, and so one that has lost nothing."""


_decode = msgspec.json.Decoder().decode


def decode(data: bytes | str | None) -> Record:
    """One JSON object, or InvalidEvent."""
    if data is None:
        raise Tombstone("the record has no value (it is a tombstone)")
    record = decode_value(data)
    if type(record) is not dict:
        raise InvalidEvent(f"an event must be a JSON object, not {type(record).__name__}")
    return record


def decode_value(data: bytes | str) -> Any:
    """One JSON value of any kind, or InvalidEvent."""
    if len(data) > MAX_RECORD:
        raise InvalidEvent(f"the record is over the limit of {MAX_RECORD:,} bytes")
    try:
        value = _decode(data)
    except (ValueError, RecursionError):
        value = _decode_slowly(data.encode(errors="replace") if isinstance(data, str) else data)
    # Each level takes two characters, so a short record cannot be too deep.
    may_be_too_deep = len(data) > 2 * MAX_NESTING and _brackets(data) > MAX_NESTING
    if may_be_too_deep and isinstance(value, dict | list) and _too_deep(value):
        raise _nesting_error()
    return value


def _decode_slowly(data: bytes) -> Any:
    """Read NaN and half an emoji too, which matter only in a field that is used."""
    try:
        return json.loads(without_lone_surrogates(data).decode("utf-8-sig", HALF_CHARACTERS))
    except UnicodeError:
        raise InvalidEvent("the record is not valid UTF-8") from None
    except RecursionError:
        raise _nesting_error() from None
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at")
        raise InvalidEvent(f"not valid JSON: {cause} at character {error.pos + 1}") from None
    except ValueError:
        raise InvalidEvent("not valid JSON: a number is too long") from None


def _brackets(data: bytes | str) -> int:
    if isinstance(data, str):
        return data.count("{") + data.count("[")
    return data.count(b"{") + data.count(b"[")


def _too_deep(value: Record | list[Any]) -> bool:
    level: list[Any] = [value]
    for _ in range(MAX_NESTING):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, dict | list)
        ]
    return bool(level)


def _nesting_error() -> InvalidEvent:
    return InvalidEvent(f"the record is nested deeper than the limit of {MAX_NESTING} levels")
