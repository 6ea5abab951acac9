"""Where an event's parts are in a record: one mapping for files and Kafka."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Record = dict[str, Any]


@dataclass(frozen=True)
class Fields:
    """Each is a column, a key, or a dotted path into nested JSON."""

    experiment: str = "experiment"
    id: str = "id"
    arm: str = "arm"
    reward: str = "reward"
    propensities: str = "propensities"
    propensity: str = "propensity"
    propensity_prefix: str = "p_"
    timestamp: str = "timestamp"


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


def paths(record: Record, depth: int = 3) -> list[str]:
    """The dotted paths that a record has, for a message."""
    found = []
    for key, value in record.items():
        if isinstance(value, dict) and value and depth > 1:
            found += [f"{key}.{path}" for path in paths(value, depth - 1)]
        else:
            found.append(key)
    return found


def loosely(name: str) -> str:
    """A column's name without the case and spacing that spreadsheets change."""
    return "_".join(name.casefold().split())
