"""One root finder. Importing scipy.optimize takes longer than analysing most logs."""

from collections.abc import Callable


def root(function: Callable[[float], float], low: float, high: float) -> float:
    """Where a continuous function that changes sign between the two is zero (Illinois method)."""
    at_low, at_high = function(low), function(high)
    for _ in range(200):
        if at_low == 0 or at_high == 0 or abs(high - low) <= 1e-13 * abs(high):
            break
        guess = high - at_high * (high - low) / (at_high - at_low)
        value = function(guess)
        if (value < 0) != (at_high < 0):
            low, at_low = high, at_high
        else:
            at_low /= 2.0  # or this end would stay put while the other creeps up on the root
        high, at_high = guess, value
    return low if at_low == 0 else high
