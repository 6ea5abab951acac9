"""From something that a user did to its value for each metric."""

import math
import struct
from collections.abc import Callable
from typing import Any

from .._base.errors import InvalidEvent
from .._base.paths import Record, absent, getter
from .._base.text import is_missing, label, quote
from .._design import Design, Metric
from .._events import finite

_TRUTHS = {True: {"true", "True", "TRUE", "1"}, False: {"false", "False", "FALSE", "0"}}


class BadValue(InvalidEvent):
    """An action with a value that cannot be used. `values` has infinity in its place."""

    values: bytes


class ActionReader:
    """Reads the actions of one source.

    `path_of` says where the source has each field, `reward` among them if there are no metrics.
    `number` reads a value that is text.
    """

    def __init__(
        self,
        design: Design,
        source: str | None = None,
        path_of: Callable[[str], str] = str,
        number: Callable[[str, str], Any] = lambda name, text: text,
    ) -> None:
        self._pack = struct.Struct(f"<{len(design.measured)}d").pack
        self._metrics = [
            _MetricReader(metric, metric.value if design.metrics else "reward", path_of, number)
            if not metric.source or source in metric.source
            else None
            for metric in design.measured
        ]

    def values(self, record: Record, *, own: bool = True, exposure: bool = False) -> bytes | None:
        """Packed for the join, or None if the record is of no metric's kind.

        A metric that does not say which records it wants takes only those that may be its `own`,
        and an exposure only for the value that it carries.
        """
        values, matched, failure = [], False, None
        for reader in self._metrics:
            if reader is None or not reader.wants(record, own, exposure):
                values.append(math.nan)
                continue
            matched = True
            try:
                values.append(reader.value(record))
            except BadValue as error:
                values.append(math.inf)
                failure = failure or error
        if failure is not None:
            failure.values = self._pack(*values)
            raise failure
        return self._pack(*values) if matched else None


class _MetricReader:
    def __init__(
        self,
        metric: Metric,
        value: str | None,
        path_of: Callable[[str], str],
        number: Callable[[str, str], Any],
    ) -> None:
        self._metric, self._number = metric, number
        self._path = None if value is None else path_of(value)
        self._get = None if self._path is None else getter(self._path)
        self._tests = [
            (getter(path_of(path)), set().union(*map(_spellings, wanted)))
            for path, wanted in metric.when.items()
        ]
        self._selective = metric.is_selective
        self._name = f"its value {quote(self._path)}"

    def wants(self, record: Record, own: bool, exposure: bool) -> bool:
        if not self._tests and (exposure or not self._selective):
            carries = not exposure if self._get is None else not is_missing(self._get(record))
            return carries and (own or self._selective)
        for get, spellings in self._tests:
            if (found := get(record)) is None or _label(found) not in spellings:
                return False
        return True

    def value(self, record: Record) -> float:
        if self._path is None or self._get is None:
            return 1.0
        metric, given, name = self._metric, self._get(record), self._name
        try:
            given = self._number(name, given) if isinstance(given, str) else given
            if given is None:
                raise InvalidEvent(absent("value", self._path, record))
            value = finite(name, given)
            if metric.aggregate == "any":
                return float(value != 0)
            low, high = metric.limits
            if value < low or (value > high and high != metric.cap):
                raise InvalidEvent(
                    f"{name} is {value:g}, outside [{low:g}, {high:g}]; set its reward_bounds to "
                    "allow that"
                )
        except InvalidEvent as error:
            raise BadValue(f"metric {quote(metric.name)}: {error}") from None
        return value


def _spellings(wanted: Any) -> set[str]:
    return _TRUTHS[wanted] if isinstance(wanted, bool) else {label(wanted)}


def _label(found: Any) -> str:
    return (
        found if type(found) is str and found.isascii() and found.isidentifier() else label(found)
    )
