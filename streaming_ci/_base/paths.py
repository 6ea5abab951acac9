"""Reaching into a record by dotted paths."""

import json
from collections.abc import Callable, Mapping
from typing import Any

from .errors import InvalidEvent
from .text import is_missing, listing, quote

Record = dict[str, Any]
TYPED_FIELDS = frozenset(f"{kind}_value" for kind in ("string", "int", "float", "double", "bool"))


def getter(path: str) -> Callable[[Record], Any]:
    """A function that gives the value at `path`, or None. A key with a dot in it comes first."""
    if "." not in path:
        return lambda record: record.get(path)
    keys = path.split(".")

    def get(record: Record) -> Any:
        if path in record:
            return record[path]
        value: Any = record
        for key in keys:
            value = inside(_parsed(value, path), key)
        return typed_value(value)

    return get


def _parsed(value: Any, path: str) -> Any:
    """Take text on the way along a path for JSON."""
    while isinstance(value, str) and not is_missing(value):
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            raise InvalidEvent(
                f"the field {quote(path)} cannot be read: {quote(value)} is not valid JSON"
            ) from None
    return value


def inside(value: Any, key: str) -> Any:
    """What a mapping has under a name, a list at a place, or a list of pairs beside a `key`."""
    if not isinstance(value, list):
        return value.get(key) if isinstance(value, dict) else None
    if key.isdecimal():
        return value[int(key)] if int(key) < len(value) else None
    pairs = (each for each in value if isinstance(each, dict) and each.get("key") == key)
    return next(pairs, {}).get("value")


def typed_value(value: Any) -> Any:
    """The one that is set, where a value has a field for each type, as GA4's have."""
    if not isinstance(value, dict) or TYPED_FIELDS.isdisjoint(value):
        return value
    given = [value[name] for name in TYPED_FIELDS if value.get(name) is not None]
    return value if len(given) > 1 else next(iter(given), None)


def flattened(record: Mapping[Any, Any], depth: int = 3) -> Record:
    """A record's values by their dotted paths."""
    found: Record = {}
    for key, value in record.items():
        if isinstance(value, Mapping) and value and depth > 1:
            found |= {f"{key}.{path}": each for path, each in flattened(value, depth - 1).items()}
        else:
            found[key] = value
    return found


def absent(part: str, path: str, record: Record) -> str:
    """A message for a field that an event needs and lacks."""
    if _has_field(record, path):
        return f"the {part} field {quote(path)} is empty"
    return f"there is no {part} field {quote(path)}; the fields are {listing(flattened(record))}"


def _has_field(record: Record, path: str) -> bool:
    """Say whether the record has that field, even if it is null."""
    if path in record:
        return True
    parent, dot, key = path.rpartition(".")
    try:
        holder = _parsed(getter(parent)(record), path) if dot else None
    except InvalidEvent:
        return False
    if isinstance(holder, list):
        return any(isinstance(each, dict) and each.get("key") == key for each in holder)
    return isinstance(holder, dict) and key in holder
