"""Lists and mappings, as databases and data frames write them into one cell."""

import re
from typing import Any

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import quote

from .decoding import decode

# Postgres may put an array's bounds first, and Spark the name of its class.
_BRACKETED = re.compile(
    r"(?:\[\d+:\d+\]=)?[\[{](.*)[\]}]|(?:\w*(?:Array|Seq|List|Map|Vector)|array)\(\[?(.*?)\]?\)",
    re.DOTALL,
)
_WORD = r"""\s*+(?:"([^"]*+)"|'([^']*+)'|([^,"'=:>{}()\[\]]{0,256}?))\s*+"""
# Spark's a -> 1, Postgres's "a"=>"1", DuckDB's a=1 and Python's 'a': 1.
_PAIR = re.compile(rf"{_WORD}(?:->|=>|=|:){_WORD}(?:,|\Z)")
_RECORD = re.compile(r"\s*[{(]([^{}()]*)[})]\s*(?:,|\Z)")
_NUMPY_SCALAR = re.compile(r"\bnp\.(?:float\d\d|int\d\d|str_)\(([^()]{1,256})\)")
_LONGEST_CELL = 1 << 17
_VALUE_NAMES = {"value", "val", "v", "p", "prob", "probability", "propensity", "weight"}
# Parquet's own structure, which shows when BigQuery loads it.
_WRAPPERS = {"list", "array", "key_value", "element", "item"}


def as_vector(cell: Any) -> Any:
    """The list or the mapping that a cell holds, or else the cell itself."""
    value = _unwrapped(_from_text(cell) if isinstance(cell, str) else cell)
    if not isinstance(value, list):
        return value
    items = list(map(_unwrapped, value))
    pairs = list(map(_key_and_value, items))
    if not items or None in pairs:
        return items
    mapping = dict(filter(None, pairs))
    if len(mapping) < len(pairs):
        raise InvalidEvent(f"a key comes twice in {quote(cell)}")
    return mapping


def _unwrapped(value: Any) -> Any:
    if isinstance(value, dict) and len(value) == 1 and value.keys() <= _WRAPPERS:
        return next(iter(value.values()))
    return value


def _key_and_value(item: Any) -> tuple[Any, Any] | None:
    if not isinstance(item, dict | list | tuple) or len(item) != 2:
        return None
    if isinstance(item, dict):
        item = [
            item[name] for name in sorted(item, key=lambda name: str(name).lower() in _VALUE_NAMES)
        ]
    return (item[0], item[1]) if isinstance(item[0], str | int) else None


def _from_text(cell: str) -> Any:
    text = _NUMPY_SCALAR.sub(r"\1", cell.strip())
    if text.startswith(("[", "{")):
        try:
            return decode(f'{{"cell":{text}}}')["cell"]
        except InvalidEvent as error:
            failure = error
    elif "=>" in text or text.endswith(")"):
        failure = InvalidEvent(f"{quote(cell)} is neither a number, a list nor a mapping")
    else:
        return cell
    bracketed = _BRACKETED.fullmatch(text) if len(text) <= _LONGEST_CELL else None
    inside = (bracketed[1] or bracketed[2] or "") if bracketed else text if "=>" in text else None
    if inside is None or (found := _items(inside)) is None:
        raise failure
    return found


def _items(text: str) -> Any:
    if records := _all_of(_RECORD, text):
        return [_items(each[1]) for each in records]
    if pairs := _all_of(_PAIR, text):
        words = [[word for word in each.groups() if word is not None] for each in pairs]
        return dict(words) if len(dict(words)) == len(words) else words
    if re.search(r"[\[\]{}()=:]", text):
        return None
    return [
        word.strip().strip("\"'") for word in (text.split(",") if "," in text else text.split())
    ]


def _all_of(pattern: re.Pattern[str], text: str) -> list[re.Match[str]]:
    """The matches that make up the whole text, or none."""
    found: list[re.Match[str]] = []
    while (start := found[-1].end() if found else 0) < len(text):
        if (match := pattern.match(text, start)) is None:
            return []
        found.append(match)
    return found
