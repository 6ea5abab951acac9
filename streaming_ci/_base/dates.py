"""Dates and times as people and spreadsheets write them, such as 2026/03/01 or 1 Mar 2026."""

import re
from datetime import date, datetime, time, timedelta, timezone
from typing import Literal

# Of the day, the month and the year, in a date that has only numbers.
Order = Literal["dmy", "mdy", "ymd"]

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3])
} | {"sept": 9}
_FLAGS = re.ASCII | re.IGNORECASE
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?"
_MONTH = r"(?P<m>[a-z]{3,9})\.?"
_ONE_WAY = [
    re.compile(pattern, _FLAGS)
    for pattern in (
        r"(?P<y>\d{4})([-/.])(?P<m>\d\d?|[a-z]{3,9})\2(?P<d>\d\d?)",
        rf"{_WEEKDAY}{_DAY}[-/ ]?{_MONTH},?[-/ ]?(?P<y>\d{{4}}|\d\d(?!\d))",
        rf"{_WEEKDAY}{_MONTH}[-/ ]{_DAY},?[-/ ](?P<y>\d{{4}}|\d\d(?!\d))",
    )
]
_NUMBERS = re.compile(r"\s*(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)", re.ASCII)
_CLOCK = re.compile(
    r"(?:T|,? (?:at )?)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?(?: ?(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?",
    _FLAGS,
)
_LONGEST = 80
_FIRST_SHORT_YEAR = 1969  # as POSIX reads a year of two digits


def written_time(text: str, order: Order | None = None) -> date:
    """Read a date, or a datetime if a time of day follows it. Raises ValueError.

    Without an `order`, the date must start with its year or name its month.
    """
    if len(text) > _LONGEST:
        raise ValueError("it is too long for a time")
    text = " ".join(text.split())
    if order and (found := _NUMBERS.match(text)):
        return _at_clock(_in_order(found, order), text[found.end() :])
    for pattern in _ONE_WAY:
        if found := pattern.match(text):
            return _at_clock(_date(found["y"], found["m"], found["d"]), text[found.end() :])
    raise ValueError("it is no date")


def possible_orders(text: str) -> set[Order]:
    """Give the orders in which a text starts with a date such as 01/03/2026."""
    found = _NUMBERS.match(text)
    if found is None:
        return set()
    orders: list[Order] = ["dmy", "mdy"]
    if len(found[1]) == len(found[4]) == 2:
        orders.append("ymd")
    return {order for order in orders if _fits(found, order)}


def pattern_for(text: str, order: Order) -> str:
    """Give the `strptime` pattern for the date that such a text starts with."""
    found = _NUMBERS.match(text)
    assert found is not None
    codes = {"d": "%d", "m": "%m", "y": "%Y" if len(found[4]) == 4 else "%y"}
    return found[2].join(codes[part] for part in order)


def order_in(pattern: str) -> Order | None:
    """Give the order of the date that a `strptime` pattern starts with."""
    orders: dict[str, Order] = {"%d%m%y": "dmy", "%m%d%y": "mdy", "%y%m%d": "ymd"}
    return orders.get(re.sub(r"[-/.]", "", pattern.replace("%Y", "%y"))[:6])


def _fits(found: re.Match[str], order: Order) -> bool:
    try:
        _in_order(found, order)
    except ValueError:
        return False
    return True


def _in_order(found: re.Match[str], order: Order) -> date:
    parts = dict(zip(order, found.group(1, 3, 4), strict=True))
    return _date(parts["y"], parts["m"], parts["d"])


def _date(year: str, month: str, day: str) -> date:
    full_year = int(year)
    if len(year) < 4:
        full_year = _FIRST_SHORT_YEAR + (full_year - _FIRST_SHORT_YEAR) % 100
    return date(full_year, _MONTH_NUMBERS.get(month.lower()) or int(month), int(day))


def _at_clock(day: date, text: str) -> date:
    if not text:
        return day
    clock = _CLOCK.fullmatch(text)
    if clock is None:
        raise ValueError("what follows the date is no time of day")
    hour = int(clock["hour"])
    if clock["half"]:
        if hour > 12:
            raise ValueError("the hour is not of a 12-hour clock")
        hour = hour % 12 + (12 if clock["half"].lower() == "p" else 0)
    microseconds = int((clock["fraction"] or "").ljust(6, "0")[:6])
    moment = time(hour, int(clock["minute"]), int(clock["second"] or 0), microseconds)
    if not (clock["utc"] or clock["sign"]):
        return datetime.combine(day, moment)
    offset = timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
    return datetime.combine(day, moment, timezone(-offset if clock["sign"] == "-" else offset))
