"""From something that a user did to its value for a metric."""

import functools
import math
from collections.abc import Callable
from typing import Any

from .._base.errors import InvalidEvent
from .._base.paths import Record, absent, getter
from .._base.text import is_missing, label, quote, truth
from .._design import Metric
from .._events import finite


class MetricRule:
    """Which records are a metric's actions, and what each is worth. `path` has the value."""

    def __init__(self, metric: Metric, path: str | None) -> None:
        self._metric, self.path = metric, path
        self._name = f"its value {quote(path)}"
        self.tests = {
            path: functools.partial(_is_among, wanted) for path, wanted in metric.when.items()
        }

    def reads(self, source: str | None) -> bool:
        return not self._metric.source or source in self._metric.source

    def admits(self, own: Any, exposure: Any, has_value: Any) -> Any:
        """Whether a record may be put to the `tests`. These are truths, or arrays of them.

        With no `when`, an exposure counts only for a value that it carries. With no `source`
        either, so does any record, and only if it may be the experiment's `own`.
        """
        if self.tests:
            return True
        carries = exposure ^ True if self.path is None else has_value
        return (exposure ^ True) | carries if self._metric.source else own & carries

    def value(
        self, cell: Any, record: Record, number: Callable[[str, str], Any] = lambda name, text: text
    ) -> float:
        """`number` reads a value that is text, and `record` is for the message."""
        if self.path is None:
            return 1.0
        metric = self._metric
        try:
            given = number(self._name, cell) if isinstance(cell, str) else cell
            if given is None:
                raise InvalidEvent(absent("value", self.path, record))
            value = finite(self._name, given)
            if metric.aggregate == "any":
                return float(value != 0)
            low, high = metric.limits
            if value < low or (value > high and high != metric.cap):
                raise InvalidEvent(
                    f"{self._name} is {value:g}, outside [{low:g}, {high:g}]; set its "
                    "reward_bounds to allow that"
                )
        except InvalidEvent as error:
            raise InvalidEvent(f"metric {quote(metric.name)}: {error}") from None
        return value

    def value_in(self, action: Record) -> float:
        """NaN if the action is not of this metric's kind."""
        cell = getter(self.path or "")(action)
        passes = all(accepts(getter(path)(action)) for path, accepts in self.tests.items())
        wanted = passes and self.admits(True, False, not is_missing(cell))
        return self.value(cell, action) if wanted else math.nan


def _is_among(wanted: list[Any], cell: Any) -> bool:
    text = label(cell)
    return cell is not None and any(
        truth(text) is each or text == str(int(each))
        if isinstance(each, bool)
        else text == label(each)
        for each in wanted
    )
