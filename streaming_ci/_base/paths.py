"""Reaching into a record by dotted paths."""

from collections.abc import Callable, Mapping
from typing import Any

from .text import listing, quote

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
            value = inside(value, key)
        return typed_value(value)

    return get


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
    if path in record:
        return f"the {part} field {quote(path)} is empty"
    return f"there is no {part} field {quote(path)}; the fields are {listing(flattened(record))}"
