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
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})


def number(name: str, text: Any, decimal_mark: str = ".") -> Any:
    """The number in a cell of text, or None if it is empty. Any other cell stays as it is."""
    if not isinstance(text, str):
        return text
    cell = text.strip().lower()
    if len(cell) > _LONGEST_NUMBER:
        raise InvalidEvent(f"{name} must be a number, not {quote(text)}")
    if decimal_mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if cell in _EMPTY:
        return None
    if (meaning := truth(cell)) is not None:
        return float(meaning)
    percent = cell.endswith("%")
    cell = cell.removesuffix("%").translate(_LOOKALIKES).rstrip()
    if ambiguous := _AMBIGUOUS.fullmatch(cell):
        if decimal_mark.endswith(SURELY) and ambiguous[1] not in decimal_mark:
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
        raise InvalidEvent(f"{name} must be a number, not {quote(text)}")
    # Decimal moves the point exactly, so 12.3% is the same float as 0.123.
    return float(Decimal(repr(float(cell))).scaleb(-2)) if percent else float(cell)


def respelt(cell: Any) -> Any:
    """True, false or none, from the spellings that a file cannot mean as anything else."""
    return _CONSTANTS.get(cell.strip(), cell) if isinstance(cell, str) else cell


def decimal_mark_of(cells: list[Any]) -> str | None:
    """The mark that these cells must be using, if one of them leaves no doubt."""
    for cell in cells:
        if isinstance(cell, str):
            text = cell.strip().removesuffix("%").rstrip()
            if (mark := re.fullmatch(r"[+-]?\d*([.,])\d+", text)) and (
                cell.rstrip().endswith("%") or not _AMBIGUOUS.fullmatch(text)
            ):
                return mark[1]
    return None
