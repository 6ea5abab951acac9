"""The sums behind a weighted mean of scores: the variance left, the moments and the leverage."""

import numpy as np

from .._base.arrays import Floats
from .block import Block
from .formulas import estimate, variance, weight
from .saving import Saveable
from .scans import row_sums


class Stick(Saveable):
    """The variance that each row has yet to spend."""

    SAVED = ("remaining_variance",)

    def __init__(self, size: int) -> None:
        self.remaining_variance = np.ones(size)

    def break_off(self, rates: Floats, propensities: Floats) -> Floats:
        return weight(rates, propensities, self.remaining_variance)


class Moments(Saveable):
    """For each row, Q = Σ h Γ / Σ h and V = Σ h² (Γ - Q)² / (Σ h)².

    The sums are centred on the current Q and re-centred as it moves, as in Chan's pairwise
    update, so nothing large is ever subtracted.
    """

    SAVED = ("weight", "mean", "weight_squares", "deviations", "deviation_squares", "cross")

    def __init__(self, size: int, *, correlated: bool = False) -> None:
        self.weight = np.zeros(size)  # Σ h
        self.mean = np.zeros(size)  # Q
        self.weight_squares = np.zeros(size)  # Σ h²
        self.deviations = np.zeros(size)  # Σ h² (Γ - Q)
        self.deviation_squares = np.zeros(size)  # Σ h² (Γ - Q)²
        self.cross = _CrossMoments(size) if correlated else None

    def add(self, weights: Floats, scores: Floats) -> None:
        """Fold in (rows, n) weights and scores."""
        added = row_sums(weights)
        self.weight += added
        move = estimate(np.vecdot(weights, scores) - added * self.mean, self.weight)
        self.mean += move
        terms = scores - self.mean[:, None]
        terms *= weights
        recentred = self.deviations - move * self.weight_squares
        self.deviation_squares += np.vecdot(terms, terms) - move * (self.deviations + recentred)
        self.deviations = recentred + np.vecdot(weights, terms)
        self.weight_squares += np.vecdot(weights, weights)
        if self.cross is not None:
            self.cross.add(weights, terms, move)

    def variance(self, row: int) -> float:
        return variance(self.deviation_squares.item(row), self.weight.item(row))

    def covariance(self, row: int, other: int) -> float:
        if self.cross is None:
            return 0.0
        return (
            self.cross.products.item(row, other) / self.weight.item(row) / self.weight.item(other)
        )


class _CrossMoments(Saveable):
    """The same centred sums for each pair of rows, with weights h h'."""

    SAVED = ("weights", "deviations", "products")

    def __init__(self, size: int) -> None:
        self.weights = np.zeros((size, size))  # Σ h h'
        self.deviations = np.zeros((size, size))  # Σ h h' (Γ - Q), of the row's score
        self.products = np.zeros((size, size))  # Σ h h' (Γ - Q)(Γ' - Q')

    def add(self, weights: Floats, weighted_deviations: Floats, move: Floats) -> None:
        recentred = self.deviations - move[:, None] * self.weights
        self.products -= move[:, None] * self.deviations.T + move * recentred
        self.products += weighted_deviations @ weighted_deviations.T
        self.deviations = recentred + weighted_deviations @ weights.T
        self.weights += weights @ weights.T


class Leverage(Saveable):
    """Powers of the weight a = h / e that each reward carries: how many pulls an arm is worth."""

    SAVED = ("count", "total", "squares", "fourths")

    def __init__(self, size: int) -> None:
        self.count, self.total, self.squares, self.fourths = np.zeros((4, size))

    def add(self, block: Block, leverage: Floats) -> None:
        squares = leverage * leverage
        added = block.per_arm(np.array((leverage > 0.0, leverage, squares, squares * squares)))
        self.count += added[0]
        self.total += added[1]
        self.squares += added[2]
        self.fourths += added[3]

    def trials(self, arm: int) -> float:
        """The effective number of pulls, (Σ a)² / Σ a²."""
        return effective_count(self.total.item(arm), self.squares.item(arm))

    def freedom(self, arm: int) -> float:
        """Student's degrees of freedom, (Σ a²)² / Σ a⁴."""
        return effective_count(self.squares.item(arm), self.fourths.item(arm))


def effective_count(total: float, squares: float) -> float:
    # At least 1 by construction; the guard is for sums that underflowed.
    return max(total * total / squares, 1.0) if squares > 0 else 1.0
