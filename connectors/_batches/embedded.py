"""Fields inside a cell of text, such as the JSON in an export's `properties`."""

import contextlib
from typing import Any

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import is_missing

from .decoding import decode_value
from .faults import Faults
from .json_rows import joined, parse_objects
from .quantity import Quantity
from .vectors import as_vector


def embedded(cell: Any) -> Any:
    """Give the value that a cell of text spells, however often it was encoded as JSON.

    A `Quantity` gives its fields, and any other cell stays as it is. Raises InvalidEvent if the
    text does not parse.
    """
    if isinstance(cell, Quantity):
        return cell.fields
    while isinstance(cell, str | bytes):
        if is_missing(cell) or not cell:
            return None
        try:
            cell = decode_value(cell)
        except InvalidEvent:
            with contextlib.suppress(InvalidEvent):
                if isinstance(mapping := as_vector(cell), dict):
                    return mapping
            raise
    return cell


def embedded_objects(texts: list[str | None]) -> Any:
    """Parse the cells all at once, or give None unless each is empty or one JSON object."""
    if not all(text.startswith("{") for text in texts if text):
        return None
    faults = Faults()
    objects = parse_objects(*joined([(text or "{}").encode() for text in texts]), faults)
    return None if faults else objects
