"""Numbers and labels as people and spreadsheets write them."""

import re
from decimal import Decimal
from typing import Any

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import quote, truth

# A decimal mark is "." or "," as a file suggests, with this after it if the user said so, or "".
SURELY = "!"

_LONGEST_NUMBER = 400
_EMPTY = {"", "na", "n/a", "#n/a", "null", "none", "\\n"}
_CONSTANTS = {"True": True, "TRUE": True, "False": False, "FALSE": False, "NULL": None, "\\N": None}
_PLAIN = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.ASCII)
# One and a bit, or one thousand and something.
AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_WITH_DECIMALS = re.compile(r"[+-]?(?:\d*|\d{1,3}([.,' ])\d{3}(?:\1\d{3})*(?!\1))([.,])\d+")
_SIGN = (
    r"(?:[a-z]{0,2}[$¢£¥₩₪₫€₱₴₹₺₽฿]|usd|eur|gbp|jpy|cny|inr|chf|cad|aud|brl|sek|nok|dkk|pln|kr|zł)"
)
_MONEY = re.compile(
    rf"([+-]?)(?:({_SIGN})\s*)?([+-]?[\d.,'][\d.,'\s]*?)\s*({_SIGN})?", re.IGNORECASE
)
# How Debezium writes a decimal by default.
_BASE64 = re.compile(r"(?=.*[A-Z=])([\w+/]{4})*[\w+/]{2}[\w+/=]{2}", re.ASCII)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_LOOKALIKES |= {code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}  # full-width "+" to "9"


def number(name: str, text: Any, decimal_mark: str = ".") -> Any:
    """The number in a cell of text, or None if it is empty. Any other cell stays as it is."""
    if isinstance(text, dict) and text.keys() == {"scale", "value"}:
        raise _no_number(name, text)
    if not isinstance(text, str):
        return text
    cell = text.strip().lower()
    if len(cell) > _LONGEST_NUMBER:
        raise _no_number(name, text)
    if decimal_mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if cell in _EMPTY:
        return None
    if (meaning := truth(cell)) is not None:
        return float(meaning)
    percent = cell.endswith("%")
    cell, currency = split_currency(cell.removesuffix("%").rstrip())
    if ambiguous := AMBIGUOUS.fullmatch(cell):
        is_sure = decimal_mark.endswith(SURELY) or bool(currency and decimal_mark)
        if is_sure and ambiguous[1] not in decimal_mark:
            cell = cell.replace(ambiguous[1], "")
        elif ambiguous[1] not in decimal_mark:
            raise InvalidEvent(
                f"{name} {quote(text)} is ambiguous: its mark may be for decimals or thousands; "
                "write numbers without thousands separators, or name the decimal one with "
                "--decimal-mark"
            )
    elif not cell.startswith(("0", "-0")) and (grouped := _GROUPED.fullmatch(cell)):
        cell = cell.replace(grouped[1], "")
    cell = cell.replace(",", ".")
    if not _PLAIN.fullmatch(cell):
        raise _no_number(name, text)
    # Decimal moves the point exactly, so 12.3% is the same float as 0.123.
    return float(Decimal(repr(float(cell))).scaleb(-2)) if percent else float(cell)


def split_currency(text: str) -> tuple[str, str | None]:
    """An amount, and the sign or the code that stood before or after it."""
    text = text.translate(_LOOKALIKES)
    found = _MONEY.fullmatch(text) if len(text) <= _LONGEST_NUMBER else None
    if found is None or bool(found[2]) == bool(found[4]):
        return text, None
    return found[1] + found[3], (found[2] or found[4]).upper()


def _no_number(name: str, cell: Any) -> InvalidEvent:
    message = f"{name} must be a number, not {quote(cell)}"
    if isinstance(cell, dict) or (len(cell) < 50 and _BASE64.fullmatch(cell)):
        message += "; if that is Debezium's decimal in base64, set decimal.handling.mode to string"
    return InvalidEvent(message)


def respelt(cell: Any) -> Any:
    """True, false or none, from the spellings that a file cannot mean as anything else."""
    return _CONSTANTS.get(cell.strip(), cell) if isinstance(cell, str) else cell


def decimal_mark_of(cells: list[Any]) -> str | None:
    """The mark that these cells must be using, if one of them leaves no doubt."""
    for cell in cells:
        if isinstance(cell, str):
            text = split_currency(cell.strip().removesuffix("%").rstrip())[0]
            if (mark := _WITH_DECIMALS.fullmatch(text)) and (
                cell.rstrip().endswith("%") or not AMBIGUOUS.fullmatch(text)
            ):
                return mark[2]
    return None
