"""Ways of writing that are harmless in one cell, and show a misreading once a source is seen whole.

Only which traits have occurred is kept, so the doubts do not depend on where a batch is cut.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from streaming_ci._base.arrays import Mask
from streaming_ci._base.text import listing, quote
from streaming_ci._base.times import SECOND
from streaming_ci._decision import Caution, caution

from .._batches import Column, Faults, Fields, Quantity, contents, trues
from .cells import AMBIGUOUS, SURELY, decimal_mark_of, split_currency
from .times import DATE, LOCAL, UNIX, ZONED, Times

# In seconds: Excel's days and dates such as 20260301, both from 2000 to 2099.
_DAY_NUMBERS = (36_526, 73_051), (20_000_101, 20_991_232)
_FIRST_REAL_TIME = 10**8 * SECOND  # a smaller Unix time counts from some other start


class Trait(NamedTuple):
    """Kafka state stores these."""

    source: str
    of_outcomes: bool  # and not of assignments
    path: str  # empty for the times
    name: str


def time_traits(times: Times) -> dict[str, Mask]:
    seconds, forms = times.values // SECOND, times.forms
    days = (forms == UNIX) & np.any([(a <= seconds) & (seconds < b) for a, b in _DAY_NUMBERS], 0)
    midnight = times.midnight & ((forms == ZONED) | (forms == LOCAL))
    return {
        "zoned": (forms == ZONED) | ((forms == UNIX) & (times.values > _FIRST_REAL_TIME)),
        "local": forms == LOCAL,
        "day number": days,
        "midnight": midnight,
        "time of day": times.given & ~days & ~midnight & (forms != DATE),
    }


def explained(fields: Fields) -> set[str]:
    """The traits that a source's settings leave no doubt about."""
    by_format = {"iso": {"midnight"}, "unix": {"day number"}}.get(fields.time_format, set())
    return by_format | {"local"} if fields.time_zone else by_format


def number_traits(column: Column, decimal_mark: str) -> dict[str, Mask]:
    if not (column.is_text or column.type is None) or column.is_absent:
        return {}
    if column.is_text and decimal_mark == ".":
        text = contents(column.cells)[0].tobytes()
        if not text.translate(None, b"0123456789.-+eE"):  # then the same is found much sooner
            if b"." not in text:
                return {}
            unsure = trues(pc.match_substring_regex(column.cells, f"^{AMBIGUOUS.pattern}$"))
            has_point = trues(pc.match_substring(column.cells, "."))
            return {"unsure .": unsure, "decimal .": has_point & ~unsure}
    codes, found = column.apply(lambda cell: _number_traits(cell, decimal_mark), Faults())
    names = set().union(*found)
    return {name: np.array([name in each for each in found]).take(codes) for name in names}


def _number_traits(cell: object, decimal_mark: str) -> set[str]:
    if isinstance(cell, Quantity) and cell.currency and cell.currency.strip():
        return {f"currency {cell.currency.strip().upper()}"}
    if not isinstance(cell, str):
        return set()
    text, currency = split_currency(cell.strip())
    traits = {f"currency {currency}"} if currency else set()
    if decimal_mark.endswith(SURELY):
        return traits
    if mark := decimal_mark_of([cell]):
        return traits | {f"decimal {mark}"}
    unsure = (found := AMBIGUOUS.fullmatch(text)) and found[1] == decimal_mark
    return traits | {f"unsure {decimal_mark}"} if unsure else traits


def doubts(traits: Collection[Trait]) -> list[Caution]:
    """Give the warnings that these traits call for, each code once."""
    tables: defaultdict[tuple[str, bool, str], set[str]] = defaultdict(set)
    for source, of_outcomes, path, name in sorted(traits):
        tables[source, of_outcomes, path].add(name)
    first: dict[str, Caution] = {}
    for warning in _doubts(tables):
        first.setdefault(warning.code, warning)
    return [first[code] for code in sorted(first)]


def _doubts(tables: dict[tuple[str, bool, str], set[str]]) -> Iterator[Caution]:
    zoned = next((source for (source, *_), names in tables.items() if "zoned" in names), None)
    has_clock = any("time of day" in names for names in tables.values())
    pooled: defaultdict[str, set[str]] = defaultdict(set)  # a field's, over all the sources
    for (*_, path), names in tables.items():
        pooled[path] |= names
    for (source, of_outcomes, path), names in tables.items():
        currencies = _currencies(pooled[path])
        no_clock = "time of day" not in names
        found = {
            "mixed_time_zones": zoned is not None and "local" in names and "zoned" not in names,
            "day_numbers": "day number" in names and no_clock,
            "midnight_times": "midnight" in names and no_clock and of_outcomes and has_clock,
            "mixed_decimal_marks": any(
                _is_ambiguous(names, pooled[path], *it) for it in (".,", ",.")
            ),
            "mixed_currencies": len(currencies) > 1,
        }
        for code in filter(found.get, found):
            signs = listing(currencies)
            yield caution(code, source=source, zoned=zoned, path=quote(path), signs=signs)


def _currencies(names: set[str]) -> list[str]:
    return sorted(each.split()[1] for each in names if each.startswith("currency"))


def _is_ambiguous(own: set[str], pooled: set[str], mark: str, other: str) -> bool:
    """Whether a number such as 1.250, whose `mark` was taken for decimals, may have thousands."""
    if f"unsure {mark}" not in own or f"decimal {other}" in own:
        return f"unsure {mark}" in own
    return f"decimal {mark}" not in own and (f"decimal {other}" in pooled or bool(_currencies(own)))
