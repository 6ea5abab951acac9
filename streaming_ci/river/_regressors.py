"""Predicting each arm's reward from a unit's features, to narrow the intervals."""

import math
from typing import Any

from .._base.errors import InvalidDesign, InvalidEvent
from .._base.limits import MAX_REWARD
from .._events import EventChecker
from ._faults import Faults
from ._probabilities import Features


class Regressors:
    """A clone of one river regressor for each arm.

    A new regressor predicts 0, so each is fitted to a reward's offset from its arm's mean.
    """

    def __init__(self, regressor: Any, checker: EventChecker, faults: Faults) -> None:
        if not all(hasattr(regressor, name) for name in ("clone", "learn_one", "predict_one")):
            raise InvalidDesign(f"regressor must be one of river's, not {type(regressor).__name__}")
        try:
            checker.allow_predictions()
        except InvalidEvent as error:
            raise InvalidDesign(f"regressor: {error}") from None
        self.template = regressor.clone()
        self.by_arm: list[Any] = []
        self._faults = faults

    def offsets(self, arms: int, features: Features | None) -> list[float]:
        """Predict the offset of each of so many arms."""
        while len(self.by_arm) < arms:
            self.by_arm.append(self.template.clone())
        try:
            offsets = [float(each.predict_one(features) or 0.0) for each in self.by_arm]
            if not all(math.isfinite(each) and abs(each) < MAX_REWARD / 2 for each in offsets):
                raise ArithmeticError("its prediction is not finite")
        except Exception as error:
            self._faults.survive(error, "the regressor", "the running means stand in for it")
            return [0.0] * arms
        return offsets

    def teach(self, position: int, features: Features | None, offset: float) -> None:
        if features is None or not self.by_arm:
            return
        try:
            self.by_arm[position].learn_one(features, offset)
        except Exception as error:
            self._faults.survive(error, "the regressor", "it did not learn from a reward")
