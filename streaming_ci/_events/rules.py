"""Checking one event, and packing it as a row for the kernel.

A row is little-endian doubles: the reward, the arm's position, K propensities (NaN where not
logged) and, if the experiment uses them, K predictions. Without its reward it is an assignment.
Kafka state stores these bytes, so the layout is part of the stored format.
"""

import math
import numbers
import struct
from collections.abc import Set
from decimal import Decimal
from typing import Any

import numpy as np

from .._base.errors import InvalidEvent
from .._base.limits import LEAST_SUM, MAX_REWARD, MIN_PROPENSITY, MOST_SUM
from .._base.text import listing, quote
from .._design.settings import Design
from .shortcut import Row, shortcut

REWARD = struct.Struct("<d")


class WrongSum(InvalidEvent):
    """Propensities that do not sum to 1."""


class EventChecker:
    """The rules for the events of one design."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.low, self.high = design.reward_bounds or (-MAX_REWARD, MAX_REWARD)
        self._size = len(design.arms)
        self._pack = struct.Struct(f"<{self._size + 2}d").pack
        self._any_value = design.interval != "wilson"
        # The event as a row, or InvalidEvent.
        self.row: Row = self._row
        if self._any_value:
            self.row = shortcut(design, self._pack, self.low, self.high, self._row)

    def assignment(self, arm: Any, propensities: Any) -> bytes:
        """A row without its reward."""
        stand_in = self.low if self._any_value else min(max(0.0, self.low), 1.0)
        return self.row(arm, stand_in, propensities)[REWARD.size :]

    def reward(self, reward: Any) -> float:
        value = finite("reward", reward)
        if not self.low <= value <= self.high:
            bounds = f"[{self.low:g}, {self.high:g}]"
            raise InvalidEvent(f"reward {value!r} is outside reward_bounds {bounds}")
        if not self._any_value and value not in (0.0, 1.0):
            raise InvalidEvent(f"reward {value!r} is not 0 or 1, which interval 'wilson' needs")
        return value

    def predictions(self, predictions: Any) -> bytes:
        """What goes after a row's propensities."""
        self.allow_predictions()
        values = [finite("prediction", each) for each in self.per_arm("predictions", predictions)]
        return struct.pack(f"<{self._size}d", *values)

    def allow_predictions(self) -> None:
        if not self.design.takes("predictions"):
            raise InvalidEvent(f"estimator {self.design.estimator!r} takes no predictions")
        if not self._any_value:
            raise InvalidEvent("predictions do not go with interval 'wilson'; use 'student'")

    def allow_chosen_only(self) -> None:
        if not self.design.chosen_suffices:
            raise InvalidEvent(
                f"only the chosen arm's propensity is given, but estimator "
                f"{self.design.estimator!r} with weights {self.design.weights_name!r} needs every "
                "arm's at every step; log them all, or use estimator 'weighted_average' with "
                "weights 'constant', which needs no more"
            )

    def per_arm(self, name: str, values: Any) -> list[Any]:
        """One value for each arm, in arm order, from a mapping or a sequence."""
        if hasattr(values, "items"):
            by_position = {
                self.design.position(arm, InvalidEvent): value for arm, value in values.items()
            }
            missing = [arm for i, arm in enumerate(self.design.arms) if i not in by_position]
            if missing:
                raise InvalidEvent(f"{name} has no value for arm {listing(missing)}")
            ordered = [by_position[i] for i in range(self._size)]
        elif isinstance(values, str | bytes | Set) or not hasattr(values, "__len__"):
            raise InvalidEvent(f"{name} must be a mapping or a sequence, not {quote(values)}")
        else:
            ordered = values
        if len(values) != self._size:
            raise InvalidEvent(f"{name} has length {len(values)}, but there are {self._size} arms")
        return list(ordered)

    def _row(self, arm: Any, reward: Any, propensities: Any) -> bytes:
        assignment = self._assignment(arm, propensities)
        return REWARD.pack(self.reward(reward)) + assignment

    def _assignment(self, arm: Any, propensities: Any) -> bytes:
        position = self.design.position(arm, InvalidEvent)
        if isinstance(propensities, numbers.Number) or getattr(propensities, "ndim", 1) == 0:
            self.allow_chosen_only()
            vector = [math.nan] * self._size
            vector[position] = _probability(propensities)
        else:
            vector = self._vector(propensities)
        if vector[position] < MIN_PROPENSITY:
            raise InvalidEvent(
                f"arm {quote(self.design.arms[position])} was pulled with propensity "
                f"{vector[position]:g}; a pulled arm's cannot be zero or below {MIN_PROPENSITY:g}"
            )
        return self._pack(0.0, position, *vector)[REWARD.size :]

    def _vector(self, propensities: Any) -> list[float]:
        """Every arm's propensity, in arm order."""
        vector = [finite("propensity", each) for each in self.per_arm("propensities", propensities)]
        total = sum(vector)
        if abs(total - 100.0) < 1.0:
            raise InvalidEvent(
                f"propensities sum to {total:.4g}; write them as fractions, not percentages"
            )
        for propensity in vector:
            _probability(propensity)
        if not LEAST_SUM <= total <= MOST_SUM:
            raise WrongSum(f"propensities sum to {total:.6g}; they must sum to 1 within 0.001")
        return vector


def finite(name: str, value: Any) -> float:
    """A number that the state can take in."""
    if type(value) is not float:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if not isinstance(value, numbers.Real | Decimal | np.bool_):
            raise InvalidEvent(f"{name} must be a number, not {quote(value)}")
        try:
            value = float(value)
        except OverflowError:
            value = math.inf
    if math.isnan(value):
        raise InvalidEvent(f"{name} is NaN; it must be a finite number")
    if math.isinf(value):
        raise InvalidEvent(f"{name} is infinite; it must be a finite number")
    if abs(value) > MAX_REWARD:
        raise InvalidEvent(f"{name} {value:g} is beyond the limit of ±{MAX_REWARD:g}")
    return float(value)


def _probability(propensity: Any) -> float:
    value = finite("propensity", propensity)
    if not 0.0 <= value <= 1.0:
        fault = "negative" if value < 0 else "above 1"
        raise InvalidEvent(f"propensity {value:g} is {fault}; each must lie in [0, 1]")
    return value
