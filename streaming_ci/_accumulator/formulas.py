"""Evaluation weights (the paper's h): how much of each step's score an arm takes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.errors import InvalidDesign
from .._base.text import quote
from .block import Floats, Saveable, running

AllocationRate = Callable[[int, int, float], float]


def constant_rate(step: Any, horizon: int, propensity: Floats, floor_decay: float) -> Floats:
    """Spend the remaining variance evenly over the remaining steps."""
    rate: Floats = np.ones_like(propensity) / (horizon + 1.0 - step)
    return rate


def two_point_rate(step: Any, horizon: int, propensity: Any, floor_decay: float = 0.7) -> Any:
    """The paper's two-point allocation rate λ, for numbers or arrays.

    It mixes, by the propensity, the rate of an arm that keeps being pulled and the rate of one
    that falls to the floor.

    >>> float(two_point_rate(1000, 1000, 0.2))
    1.0
    """
    left = horizon - step
    stays = 1.0 / (left + 1.0)
    # The paper's T (t/T)^α - t, in a form that does not cancel near a large T.
    tail = step * np.expm1((1.0 - floor_decay) * np.log1p(left / step))
    # At most 1, and exactly 1 at the horizon, so the mixture is too.
    falls = (1.0 - floor_decay) / (1.0 - floor_decay + tail)
    rate = (1.0 - propensity) * (falls - stays)
    rate += stays
    return rate


RATES: dict[str, Callable[[Any, int, Floats, float], Floats]] = {
    "two_point": two_point_rate,
    "constant": constant_rate,
}
WEIGHTS = (*RATES, "uniform")


def own_rates(rate: AllocationRate, first_step: int, horizon: int, propensities: Floats) -> Floats:
    """Call a user's rate with plain numbers for each positive propensity, and check its bounds."""
    rates = np.zeros(propensities.shape)
    for column, vector in enumerate(propensities.T.tolist()):
        for arm, propensity in enumerate(vector):
            if propensity > 0:
                rates[arm, column] = _checked_rate(rate, first_step + column, horizon, propensity)
    return rates


def probe_rate(rate: AllocationRate, horizon: int, propensity: float) -> None:
    """Try both ends now: the horizon is a bad time to learn that the rate is not 1 there."""
    for step in (1, horizon):
        own_rates(rate, step, horizon, np.array([[propensity]]))


def _checked_rate(rate: AllocationRate, step: int, horizon: int, propensity: float) -> float:
    call = f"weights({step}, {horizon}, {propensity:g})"
    try:
        value = float(rate(step, horizon, propensity))
    except Exception as error:
        raise InvalidDesign(f"{call} raised {quote(error)}") from error
    if step == horizon:
        if not abs(value - 1.0) <= 1e-9:
            raise InvalidDesign(f"{call} is {value:g}; an allocation rate must be 1 at the horizon")
        return 1.0
    least = 1.0 / (horizon - step + 1)
    if not least * (1.0 - 1e-9) <= value < 1.0:
        raise InvalidDesign(
            f"{call} is {value:g}; before the horizon an allocation rate must be at least "
            f"1/(T-t+1) = {least:g} and below 1"
        )
    return value


class Stick(Saveable):
    """Stick breaking: each step takes the share `rate` of the variance that an arm has left."""

    SAVED = ("remaining_variance",)

    def __init__(self, size: int) -> None:
        self.remaining_variance = np.ones(size)

    def break_off(self, rates: Floats, propensities: Floats) -> Floats:
        """The weights h, with h² = e λ r. `rates` is used up."""
        kept = np.empty(1 + rates.size)
        np.subtract(1.0, rates.ravel(), out=kept[1:])
        rates *= running(np.multiply, self.remaining_variance, kept)
        rates *= propensities
        return np.sqrt(rates, out=rates)
