"""The rules for an event whose reward has a value for each metric."""

import numbers
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.errors import InvalidEvent
from .._base.text import is_missing, listing, quote, unknown
from .._design import Design
from .rules import EventChecker, Reward
from .segments import Segments
from .values import finite


class MetricsChecker(EventChecker):
    """A row starts with every metric's value, in the order of the design."""

    def __init__(
        self, design: Design, fewest_arms: int | None = None, segments: Segments | None = None
    ) -> None:
        super().__init__(design, fewest_arms, segments)
        self._plain = EventChecker(design.of(design.primary, plain=True), fewest_arms)
        self._each = [EventChecker(design.of(name, plain=True)) for name in design.rewards]
        self._pack_rewards = struct.Struct(f"<{len(design.rewards)}d").pack

    def row(self, arm: Any, reward: Any, propensities: Any) -> bytes:
        assignment = self.assignment(arm, propensities)
        return self.packed(reward) + assignment

    def assignment(self, arm: Any, propensities: Any) -> bytes:
        return self._plain.assignment(arm, propensities)

    def reward(self, reward: Any) -> Any:
        values = []
        metrics = self.design.measured
        for metric, checker, given in zip(metrics, self._each, self._in_order(reward), strict=True):
            try:
                takes_default = metric.default is not None and is_missing(given)
                value = finite("reward", metric.default if takes_default else given)
                values.append(
                    checker.reward(value if metric.cap is None else min(value, metric.cap))
                )
            except InvalidEvent as error:
                raise InvalidEvent(f"metric {quote(metric.name)}: {error}") from None
        return tuple(values)

    def packed(self, reward: Any) -> bytes:
        return self._pack_rewards(*self.reward(reward))

    def default(self, reward: Any) -> Reward:
        spread = [reward] * len(self._each) if isinstance(reward, numbers.Real) else reward
        return super().default(spread)

    def _in_order(self, reward: Any) -> Any:
        names = self.design.rewards
        if hasattr(reward, "items"):
            given = dict(reward.items())
            for name in given.keys() - names.keys():
                if name in self.design.metrics:
                    kind = self.design.metrics[name].kind
                    raise InvalidEvent(f"metric {quote(name)} is a {kind}, so it takes no value")
                raise InvalidEvent(unknown("metric", name, names))
            missing = [name for name in names if name not in given and names[name].default is None]
            if missing:
                raise InvalidEvent(f"the reward has no value for metric {listing(missing)}")
            return [given.get(name) for name in names]
        values = reward.tolist() if isinstance(reward, np.ndarray) else reward
        if isinstance(values, str | bytes) or not isinstance(values, Sequence):
            values = [values]
        if len(values) != len(names):
            raise InvalidEvent(
                f"the reward must map each of the metrics {listing(names)} to its value, and is "
                f"{quote(reward)}"
            )
        return values


def checker_for(
    design: Design, fewest_arms: int | None = None, segments: Segments | None = None
) -> EventChecker:
    return (MetricsChecker if design.metrics else EventChecker)(design, fewest_arms, segments)
