"""The sums behind comparisons: direct contrasts, which give two arms one weight at each step."""

import itertools
import math
from typing import Any, NamedTuple, Self

import numpy as np

from .._base.arrays import Floats
from .._design import Design
from .block import Block
from .formulas import score, second_moments, two_point_rate, variance
from .moments import Stick, effective_count
from .reward_totals import Past
from .saving import Saveable
from .scans import row_sums

# The sums grow with the square of the arms, so past this only the baseline's pairs are kept.
MOST_ARMS_IN_PAIRS = 16


class Side(NamedTuple):
    """One arm of a comparison. A reward carries the weight w = h / (e Σh)."""

    level: float  # Q
    variance: float  # Σ w² (Y - m)²
    leverage: float  # Σ w²
    freedom: float


class Pair(NamedTuple):
    """What the intervals need to know of one arm minus another."""

    arm: Side
    baseline: Side
    overlap: float  # Σ g
    centre: float  # the difference, weighted by g itself
    residual_squares: float  # Σ ξ²
    unspent: float = 0.0  # r, which is 0 at the horizon if both arms are in play there

    @property
    def estimate(self) -> float:
        return self.arm.level - self.baseline.level

    @property
    def stderr(self) -> float:
        return math.sqrt(self.arm.variance + self.baseline.variance)


def comparison_rate(steps: Any, design: Design, overlap: Floats) -> Floats:
    """The two-point rate with 4g in the place of e, and 0 where the overlap g is."""
    share = np.minimum(4.0 * overlap, 1.0)  # rounded propensities can put g a little over 1/4
    rates: Floats = two_point_rate(steps, design.horizon, share, design.floor_decay)
    return rates if overlap.min() > 0.0 else rates * (overlap > 0.0)


class PairSums(Saveable):
    """A column for each pair, with a row for each of its two arms where they differ."""

    SAVED = (
        "stick",
        "weight",
        "scores",
        "residuals",
        "squares",
        "fourths",
        "overlap",
        "overlap_scores",
        "overlap_residuals",
    )

    def __init__(self, design: Design) -> None:
        self._design, arms = design, range(len(design.arms))
        self.has_every_pair = len(arms) <= MOST_ARMS_IN_PAIRS
        baseline = design.position(design.baseline)
        with_baseline = [(baseline, arm) for arm in arms if arm != baseline]
        pairs = list(itertools.combinations(arms, 2)) if self.has_every_pair else with_baseline
        self.columns = {pair: column for column, pair in enumerate(pairs)}
        self._sides = np.array(pairs).T.copy()
        self.stick = Stick(len(pairs))
        self.weight, self.overlap, self.overlap_residuals = np.zeros((3, len(pairs)))  # h, g, ξ²
        self.scores, self.overlap_scores = np.zeros((2, 2, len(pairs)))  # Σ h Γ and Σ g Γ
        # With a = h / e on the arm's own pulls: Σ a² (Y - m)², Σ a² and Σ a⁴.
        self.residuals, self.squares, self.fourths = np.zeros((3, 2, len(pairs)))

    def fold(self, block: Block, past: Past, plug_ins: Floats, scores: Floats) -> None:
        """The plug-ins and scores are the arms' own, measured from their origins."""
        design, (first, second) = self._design, self._sides
        moments = second_moments(block, past.pulls)
        overlap = 1.0 / (moments[first] + moments[second])
        weights = self.stick.break_off(comparison_rate(block.steps, design, overlap), overlap)

        residuals = (past.rewards - plug_ins.take(block.cells)) ** 2
        paired = scores.take(self._sides, 0)
        own_pulls = (block.pulled * (1.0 / block.chosen**2)).take(self._sides, 0)
        squares = own_pulls * (weights * weights)
        self.weight += row_sums(weights)
        self.scores += np.vecdot(paired, weights)
        self.residuals += np.vecdot(squares, residuals)
        self.squares += np.vecdot(squares, np.ones(len(residuals)))
        self.fourths += np.vecdot(squares, squares)

        if block.predictions is not None and design.reward_bounds is not None:
            # The exact sequence needs every term within the range of the rewards.
            plug_ins = block.predictions.clip(*design.reward_bounds) - past.origins[:, None]
            residuals = (past.rewards - plug_ins.take(block.cells)) ** 2
            paired = score(plug_ins, past.rewards, block).take(self._sides, 0)
        self.overlap += row_sums(overlap)
        self.overlap_scores += np.vecdot(paired, overlap)
        self.overlap_residuals += np.vecdot(own_pulls, overlap * overlap * residuals).sum(axis=0)

    def carry_on(self, earlier: Self) -> None:
        for (first, second), column in self.columns.items():
            if not earlier.has(second, first):
                continue
            row, source = earlier._place(second, first)
            self.stick.remaining_variance[column] = earlier.stick.remaining_variance[source]
            for name in self.SAVED[1:]:
                sums = getattr(earlier, name)[..., source]
                getattr(self, name)[..., column] = sums if row else np.flip(sums)

    def has(self, arm: int, baseline: int) -> bool:
        return (arm, baseline) in self.columns or (baseline, arm) in self.columns

    def pair(self, arm: int, baseline: int, origins: Floats) -> Pair | None:
        """None until both arms have a weighted reward."""
        row, column = self._place(arm, baseline)
        weight, overlap = self.weight.item(column), self.overlap.item(column)
        sides, levels = [], []
        for position, at in ((arm, (row, column)), (baseline, (1 - row, column))):
            squares, origin = self.squares.item(at), origins.item(position)
            if not squares:
                return None
            sides.append(
                Side(
                    origin + self.scores.item(at) / weight,
                    variance(self.residuals.item(at), weight),
                    variance(squares, weight),
                    effective_count(squares, self.fourths.item(at)),
                )
            )
            levels.append(origin + self.overlap_scores.item(at) / overlap)
        residuals = self.overlap_residuals.item(column)
        unspent = self.stick.remaining_variance.item(column)
        return Pair(sides[0], sides[1], overlap, levels[0] - levels[1], residuals, unspent)

    def _place(self, arm: int, baseline: int) -> tuple[int, int]:
        """The row of `arm` and the column of the pair."""
        row = int((baseline, arm) in self.columns)
        return row, self.columns[(baseline, arm) if row else (arm, baseline)]
