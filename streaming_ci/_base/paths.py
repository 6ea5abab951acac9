"""Reaching into a record by dotted paths."""

from collections.abc import Callable, Mapping
from typing import Any

from .text import listing, quote

Record = dict[str, Any]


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
            if isinstance(value, dict):
                value = value.get(key)
            elif isinstance(value, list) and key.isdecimal() and int(key) < len(value):
                value = value[int(key)]
            else:
                return None
        return value

    return get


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
