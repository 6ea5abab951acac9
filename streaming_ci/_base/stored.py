"""The version of what is saved, and the errors for what cannot be opened."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

from .errors import InvalidDesign
from .text import quote

FORMAT = 4


def parse_saved(text: str | bytes, kind: str) -> Any:
    try:
        return json.loads(text)
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidDesign(f"a saved {kind} is JSON, and this is not: {error}") from None


def format_of(saved: Any, kind: str) -> int:
    version = saved.get("format") if isinstance(saved, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InvalidDesign(f"this is not a saved {kind}: it has no format version")
    if version > FORMAT:
        raise InvalidDesign(
            f"the {kind} was saved in format {version} by a newer release; this one reads up to "
            f"format {FORMAT}, so upgrade streaming-ci"
        )
    if (found := saved.get("kind", "experiment")) != kind:
        raise InvalidDesign(f"this is not a saved {kind}: its kind is {quote(found)}")
    return version


@contextlib.contextmanager
def opening(kind: str) -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, ValueError) as error:
        cause = f"{quote(error.args[0])} is missing" if isinstance(error, KeyError) else error
        raise InvalidDesign(f"the saved {kind} cannot be opened: {cause}") from None
