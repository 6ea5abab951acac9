"""From bytes to a record."""

import json
from typing import Any

import msgspec

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import Record

MAX_RECORD = 1 << 20
MAX_NESTING = 64


class Tombstone(InvalidEvent):
    """A record with no value, and so one that has lost nothing."""


_decode = msgspec.json.Decoder().decode


def decode(data: bytes | str | None) -> Record:
    """One JSON object, or InvalidEvent."""
    if data is None:
        raise Tombstone("the record has no value (it is a tombstone)")
    if len(data) > MAX_RECORD:
        raise InvalidEvent(f"the record is over the limit of {MAX_RECORD:,} bytes")
    try:
        record = _decode(data)
    except (ValueError, RecursionError):
        record = _decode_slowly(data)
    if type(record) is not dict:
        raise InvalidEvent(f"an event must be a JSON object, not {type(record).__name__}")
    # Each level takes two characters, so a short record cannot be too deep.
    if len(data) > 2 * MAX_NESTING and _brackets(data) > MAX_NESTING and _too_deep(record):
        raise _nesting_error()
    return record


def _decode_slowly(data: bytes | str) -> Any:
    """Python's parser reads NaN, so the check of the event can refuse it by name."""
    try:
        text = data if isinstance(data, str) else data.decode("utf-8-sig")
        record = json.loads(text)
        json.dumps(record, ensure_ascii=False).encode()  # an unpaired surrogate cannot be stored
    except UnicodeError:
        raise InvalidEvent("the record is not valid UTF-8") from None
    except RecursionError:
        raise _nesting_error() from None
    except json.JSONDecodeError as error:
        raise InvalidEvent(f"not valid JSON: {error.msg} at character {error.pos + 1}") from None
    except ValueError:
        raise InvalidEvent("not valid JSON: a number is too long") from None
    return record


def _brackets(data: bytes | str) -> int:
    if isinstance(data, str):
        return data.count("{") + data.count("[")
    return data.count(b"{") + data.count(b"[")


def _too_deep(record: Record) -> bool:
    level: list[Any] = [record]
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
