"""The labels in a column of arms or of segments, and those that are likely to be slips."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping

import numpy as np

from streaming_ci._base.limits import MAX_NAME
from streaming_ci._base.text import label, quote
from streaming_ci._decision import Caution, caution
from streaming_ci._join import is_no_arm

from .._batches import Batch

_TOTAL = re.compile(
    r"(grand |sub-?|overall )?totals?(:.*| \(.*\)| général| general| geral)?|sum:?"
    r"|(gesamt(summe|ergebnis)?|summe|totale|totaal|totalt|итого|合計|合计|总计):?",
    re.IGNORECASE,
)
# A label is doubted if a similar one has so many times its rows, or under a split any other.
_RARE, _VERY_RARE = 25, 100
_SIMILAR = 0.7
_MOST_DOUBTS, _MOST_COMPARED = 5, 20
# What sets the arms of one family apart, as in variant_a and variant_b, or v1 and v2.
_MEMBER = re.compile(r"\d+|(?<![^\W_])[^\W_]$|(?<=[a-z])[A-Z]$")


def names_a_total(cell: object) -> bool:
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(cell.strip()))


def rows_by_label(batch: Batch, path: str) -> Counter[str]:
    """Count the rows that have each label in that field."""
    codes, values = batch.column(path).distinct()
    rows: Counter[str] = Counter()
    for value, count in zip(values, np.bincount(codes, minlength=len(values)), strict=True):
        if isinstance(value, str | int | float) and label(value):
            rows[label(value)] += int(count)
    return rows


def doubtful_arms(rows: Mapping[str, int], has_split: bool) -> Caution | None:
    """Give a warning about the labels that seem to be no arms, from each one's number of rows."""
    causes = _causes("arm", rows, are_alike_in_size=has_split)
    return caution("doubtful_arm", cause=causes) if causes else None


def doubtful_segments(rows: Mapping[str, int]) -> Caution | None:
    """Do the same for segments, which may well be small."""
    causes = _causes("segment", rows, are_alike_in_size=False)
    return caution("doubtful_segment", cause=causes) if causes else None


def _causes(kind: str, rows: Mapping[str, int], are_alike_in_size: bool) -> str:
    causes = []
    by_size, total = sorted(rows, key=lambda name: (-rows[name], name)), sum(rows.values())
    for name in reversed(by_size):
        has_few = f"The {kind} {quote(name)} has only {rows[name]:,} of {total:,} rows"
        commoner = (each for each in by_size[:_MOST_COMPARED] if _is_rare(rows[name], rows[each]))
        meant = next((each for each in commoner if _is_misspelling(name, each)), None)
        if names_a_total(name):
            causes.append(f"The {kind} {quote(name)} may be the totals of the others.")
        elif are_alike_in_size and len(rows) > 2 and is_no_arm(name):
            causes.append(f"The {kind} {quote(name)} may be the users whom a flag left out.")
        elif meant is not None:
            causes.append(f"{has_few}, and may be a misspelling of {quote(meant)}.")
        elif are_alike_in_size and rows[by_size[0]] >= _VERY_RARE * rows[name]:
            causes.append(f"{has_few}, so it may be no {kind}.")
        if len(causes) == _MOST_DOUBTS:
            break
    return " ".join(causes)


def _is_rare(own: int, others: int) -> bool:
    """In a short table, one row beside two is rare already, and two rows beside eight."""
    return others >= min(2 * own, _RARE) * own


def _is_misspelling(name: str, other: str) -> bool:
    if _MEMBER.sub("*", name) == _MEMBER.sub("*", other):
        return False
    own, others = _letters(name), _letters(other)
    if own == others or (len(others) > 2 and others in own):
        return True
    is_swapped = len(own) > 2 and sorted(own) == sorted(others)  # ES and SE are two countries
    return is_swapped or difflib.SequenceMatcher(None, own, others).ratio() >= _SIMILAR


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name[:MAX_NAME]).casefold()))
