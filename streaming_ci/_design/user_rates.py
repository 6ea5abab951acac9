"""A user's own allocation rate, held to the bounds that the theorem needs."""

from collections.abc import Callable

import numpy as np

from .._base.arrays import Floats
from .._base.errors import InvalidDesign
from .._base.text import quote

AllocationRate = Callable[[int, int, float], float]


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
