"""Users' text, made safe and short for messages and terminals."""

import difflib
import re
import reprlib
import unicodedata
from collections.abc import Iterable

_WHOLE = re.compile(r"([+-]?\d{1,18})(?:[.,]0+)?", re.ASCII)
_NULLS = {"NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "None", "\\N"}
_TRUE = "true t yes y on wahr ja vrai oui verdadero vero waar"
_FALSE = "false f no n off falsch nein faux non falso onwaar nee"
_TRUTHS = dict.fromkeys(_TRUE.split(), True)
_TRUTHS |= dict.fromkeys(_FALSE.split(), False)
_short = reprlib.Repr()
_short.maxstring = _short.maxother = 80


def quote(value: object) -> str:
    """A repr of bounded length, with control characters escaped."""
    return _short.repr(value)


def printable(text: str) -> str:
    """Escape whatever a terminal would act on instead of showing."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def label(value: object) -> str:
    """An arm, or a value to select by, as text: trimmed, accents composed, 1.0 as 1."""
    text = str(value).lower() if isinstance(value, bool) else str(value).strip()
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else unicodedata.normalize("NFC", text)


def truth(text: str) -> bool | None:
    """The ways that databases and spreadsheets write true and false."""
    return _TRUTHS.get(text.strip().lower())


def is_empty(value: object) -> bool:
    return value is None or (type(value) is str and not value.strip())


def is_missing(value: object) -> bool:
    """Empty, or what tables and databases write for that."""
    return is_empty(value) or (value in _NULLS if type(value) is str else value != value)


def listing(values: Iterable[object], most: int = 20) -> str:
    """The first few values, quoted, and how many more there are."""
    items = list(values)
    shown = ", ".join(quote(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """A message for a name that is not among the known ones."""
    choices = list(known)
    close = difflib.get_close_matches(str(name)[:100], choices, n=1)
    hint = f"did you mean {quote(close[0])}?" if close else f"use one of {listing(choices, 40)}"
    return f"unknown {kind} {quote(name)}; {hint}"
