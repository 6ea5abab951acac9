"""From something that a user did to its value for a metric."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._base.errors import InvalidEvent
from ..._base.limits import accepted
from ..._base.paths import Record, absent, getter
from ..._base.text import is_missing, label, quote, truth
from ..._design import Metric
from ..._events import finite


@dataclass(frozen=True)
class OneOf:
    """A test of one field. Equal tests compare equal, so that metrics can share the result."""

    labels: frozenset[str]
    truths: frozenset[bool]

    @classmethod
    def of(cls, wanted: list[Any]) -> Self:
        truths = frozenset(each for each in wanted if isinstance(each, bool))
        labels = (label(int(each) if isinstance(each, bool) else each) for each in wanted)
        return cls(frozenset(labels), truths)

    def __call__(self, cell: Any) -> bool:
        return cell is not None and (
            label(cell) in self.labels or truth(label(cell)) in self.truths
        )


class MetricRule:
    """Which records are a metric's actions, and what each is worth. `path` has the value."""

    def __init__(self, metric: Metric, path: str | None) -> None:
        self._metric, self.path, self.name = metric, path, f"its value {quote(path)}"
        self.default = metric.default
        self._accepted = accepted(*metric.limits)
        self.tests = {path: OneOf.of(wanted) for path, wanted in metric.when.items()}

    def reads(self, source: str | None) -> bool:
        return not self._metric.source or source in self._metric.source

    def admits(self, is_own: Any, is_exposure: Any, has_value: Any) -> Any:
        """Whether a record may be put to the `tests`. These are truths, or arrays of them.

        With no `when`, an exposure counts only for a value that it carries. With no `source`
        either, so does any record, and only if it may be the experiment's own.
        """
        if self.tests:
            return True
        is_action = np.logical_not(is_exposure)
        carries = is_action if self.path is None else has_value
        if self._metric.source:
            return is_action | carries
        return is_own & carries

    def check(self, given: Any, record: Record) -> float:
        """An action's value. `record` is for the message."""
        metric, (low, high) = self._metric, self._accepted
        try:
            if metric.default is not None and is_missing(given):
                return metric.default
            if given is None:
                raise InvalidEvent(absent("value", str(self.path), record))
            value = finite(self.name, given)
            is_outside = value < low or (value > high and metric.limits[1] != metric.cap)
            if is_outside and metric.aggregate != "any":
                raise InvalidEvent(
                    f"{self.name} is {value:g}, outside [{low:g}, {high:g}]; set its "
                    "reward_bounds to allow that"
                )
        except InvalidEvent as error:
            raise self.error(error) from None
        return value

    def error(self, cause: InvalidEvent) -> InvalidEvent:
        return InvalidEvent(f"metric {quote(self._metric.name)}: {cause}")

    def worth(self, value: Any) -> Any:
        """Of a checked value, or an array of them."""
        return (value != 0) * 1.0 if self._metric.aggregate == "any" else value

    def value_in(self, action: Record) -> float:
        """NaN if the action is not of this metric's kind."""
        cell = getter(self.path or "")(action)
        passes = all(accepts(getter(path)(action)) for path, accepts in self.tests.items())
        if not (passes and self.admits(True, False, not is_missing(cell))):
            return math.nan
        return 1.0 if self.path is None else float(self.worth(self.check(cell, action)))
