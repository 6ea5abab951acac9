"""The sums behind comparisons: direct contrasts, which give two arms one weight at each step."""

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._base.arrays import Floats
from .._design import Design
from .block import Block
from .formulas import score, second_moments, two_point_rate, variance
from .moments import Stick, effective_count
from .pair_index import PairIndex
from .reward_totals import Past
from .saving import Saveable
from .scans import row_sums
from .summaries import Overlap, Pair, Scores, Side


def overlap_of(moments: Floats, other_moments: Floats) -> Floats:
    """g = e e' / (e + e'), from each arm's 1/e. It is 0 where either of those is infinite."""
    return 1.0 / (moments + other_moments)


def comparison_rate(steps: Any, design: Design, overlap: Floats) -> Floats:
    """The two-point rate with 4g in the place of e, and 0 where the overlap g is."""
    share = np.minimum(4.0 * overlap, 1.0)  # rounded propensities can put g a little over 1/4
    rates: Floats = two_point_rate(steps, design.horizon, share, design.floor_decay)
    return rates if overlap.min() > 0.0 else rates * (overlap > 0.0)


class PairWeights(NamedTuple):
    """The squared weight that each reward of a block carries, by side, pair and step."""

    final: Floats  # (h / e)²
    inverse_squares: Floats  # 1 / e², which with g² gives the anytime interval's
    overlap: Floats  # g, by pair and step


class PairSums(Saveable):
    """A column for each pair, with a row for each of its two arms where they differ."""

    SAVED: ClassVar[tuple[str, ...]] = (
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
        self._design, self.index = design, PairIndex(design)
        pairs = list(self.index.columns)
        self._sides = np.array(pairs).T.copy()
        self.stick = Stick(len(pairs))
        self.weight, self.overlap, self.overlap_residuals = np.zeros((3, len(pairs)))  # h, g, ξ²
        self.scores, self.overlap_scores = np.zeros((2, 2, len(pairs)))  # Σ h Γ and Σ g Γ
        # With a = h / e on the arm's own pulls: Σ a² (Y - m)², Σ a² and Σ a⁴.
        self.residuals, self.squares, self.fourths = np.zeros((3, 2, len(pairs)))

    def fold(self, block: Block, past: Past, aipw: Scores) -> PairWeights:
        """Take in a block with the arms' own scores, and give the weights that its rewards had."""
        plug_ins, scores = aipw
        design, (first, second) = self._design, self._sides
        moments = second_moments(block, past.pulls)
        overlap = overlap_of(moments[first], moments[second])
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
        return PairWeights(squares, own_pulls, overlap)

    def carry_on(self, earlier: Self) -> None:
        for (first, second), column in self.index.columns.items():
            if not earlier.index.has(second, first):
                continue
            row, source = earlier.index.place(second, first)
            self.stick.remaining_variance[column] = earlier.stick.remaining_variance[source]
            for name in self.SAVED[1:]:
                sums = getattr(earlier, name)[..., source]
                if sums.ndim and not row:  # the pair's sides have changed places
                    sums = sums[..., ::-1]
                getattr(self, name)[..., column] = sums

    def overlap_level(self, at: tuple[int, int], origin: float) -> float:
        """Of one side of a pair, weighted by g."""
        return origin + self.overlap_scores.item(at) / self.overlap.item(at[1])

    def pair(self, arm: int, baseline: int, origins: Floats) -> Pair | None:
        """None until both arms have a weighted reward."""
        row, column = self.index.place(arm, baseline)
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
            levels.append(self.overlap_level(at, origin))
        residuals = self.overlap_residuals.item(column)
        unspent = self.stick.remaining_variance.item(column)
        return Pair(sides[0], sides[1], Overlap(overlap, levels[0] - levels[1], residuals), unspent)
