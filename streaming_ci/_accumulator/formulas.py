"""The method of Hadad et al. (2021), a function for each formula, in the paper's order.

Arrays have a row for each arm and a column for each step t. Y is the reward, W the arm that was
pulled, e the propensity, T the horizon and α the floor's decay.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arrays import TINY, Floats
from .._base.limits import MIN_PROPENSITY
from .block import Block
from .scans import left_before


def plug_in(totals: Floats, pulls: Floats) -> Floats:
    """m: the mean of an arm's earlier rewards, or 0 while it has none."""
    return totals / (pulls if pulls[:, 0].all() else np.maximum(pulls, 1.0))


def score(plug_ins: Floats, rewards: Floats, block: Block) -> Floats:
    """Γ = m + 1{W = w} (Y - m) / e: the AIPW score, which is unbiased whatever m is."""
    scores, of_pulled = plug_ins.copy(), plug_ins.take(block.cells)
    scores.ravel()[block.cells] = of_pulled + (rewards - of_pulled) / block.chosen
    return scores


def constant_rate(step: Any, horizon: int, propensity: Floats, floor_decay: float) -> Floats:
    """λ = 1 / (T - t + 1): spend the remaining variance evenly over the remaining steps."""
    rate: Floats = np.ones_like(propensity) / (horizon + 1.0 - step)
    return rate


def two_point_rate(step: Any, horizon: int, propensity: Any, floor_decay: float = 0.7) -> Any:
    """The paper's two-point allocation rate λ, for numbers or arrays.

    λ = e / (T - t + 1) + (1 - e) (1 - α) / (1 - α + T (t/T)^α - t)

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


def weight(rates: Floats, propensities: Floats, remaining_variance: Floats) -> Floats:
    """h, with h² = e λ r: each step breaks the share λ off the variance r that an arm has left.

    `remaining_variance` is r before the first step, and is moved past the last.
    """
    squares = propensities * rates
    squares *= left_before(rates, remaining_variance)
    return np.sqrt(squares, out=squares)


def estimate(weighted_scores: Floats, total_weight: Floats) -> Floats:
    """Q = Σ h Γ / Σ h. Of scores measured from an earlier Q, it is how far Q moves."""
    return weighted_scores / (total_weight + TINY)


def variance(deviation_squares: float, total_weight: float) -> float:
    """V = Σ h² (Γ - Q)² / (Σ h)²."""
    return max(deviation_squares, 0.0) / total_weight / total_weight


def second_moments(block: Block, pulls: Floats) -> Floats:
    """E[γ²] = 1/e of each arm's score, in the general form of the paper's appendix.

    Σ c Q has Σ c² / e, whose inverse takes the place of e in the rate and the weight. An arm that
    cannot be pulled or has no reward yet is given infinity, so that the step gets no weight.
    """
    if block.least >= MIN_PROPENSITY and pulls[:, 0].all():
        return 1.0 / block.propensities
    usable = (block.propensities >= MIN_PROPENSITY) & (pulls > 0.0)
    return np.where(usable, 1.0 / np.maximum(block.propensities, MIN_PROPENSITY), np.inf)


RATES: dict[str, Callable[[Any, int, Floats, float], Floats]] = {
    "two_point": two_point_rate,
    "constant": constant_rate,
}
