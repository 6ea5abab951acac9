"""One metric's mean over another's, from the sums of both and the products of their residuals.

With y and d those residuals, the ratio R has the residual y - R d.
"""

import copy
import math

import numpy as np

from .._base.arrays import Floats
from .._design import Design
from .adjustment import Adjustment
from .block import Block
from .estimators import Aipw
from .pairs import PairSums
from .reward_totals import Past, RewardTotals
from .saving import Saveable
from .summaries import Overlap, Pair, Side, Summary

_FEWEST = (
    10  # numerators that are not 0, and denominators beyond one for each arm, to show a spread
)
_ROUNDING = 1e-10


def _squares(products: Floats, ratio: Floats | float) -> Floats:
    """Σ (y - R d)² from Σ y², Σ y d and Σ d². What is only rounding is 0."""
    found: Floats = products[0] - 2.0 * ratio * products[1] + ratio * ratio * products[2]
    return np.where(found > _ROUNDING * products[0], found, 0.0)


class RatioSums(Saveable):
    """It sums the denominator as an accumulator does the numerator, with the same covariates."""

    SAVED = ("tally", "adjustment", "estimator", "pairs", "plain", "adjusted")

    def __init__(self, design: Design, covariates: int, numerators: RewardTotals) -> None:
        self._above, self.tally = numerators, RewardTotals(len(design.arms))
        self.adjustment = Adjustment(design, covariates) if covariates else None
        self.estimator = Aipw(design, False)
        self.pairs = self.estimator.pairs = PairSums(design)
        # The products by arm: about its mean so far, and about the plug-in.
        self.plain, self.adjusted = np.zeros((2, 3, len(design.arms)))

    def fold(self, block: Block, above: Past) -> Past:
        """Gives the numerator's past with the products, which its pairs weigh."""
        block = copy.copy(block)
        assert block.denominators is not None
        block.rewards = block.denominators
        below = self.tally.fold(block)
        if self.adjustment is not None:
            below = self.adjustment.fold(block, below)
        self.estimator.fold(block, below)
        plain, adjusted = (
            np.array((y * y, y * d, d * d))
            for y, d in (
                (above.surprises, below.surprises),
                (above.residuals(block), below.residuals(block)),
            )
        )
        self.plain += block.per_arm(plain)
        self.adjusted += block.per_arm(adjusted)
        return above._replace(products=adjusted)

    def sample_ratio(self, arm: int) -> float | None:
        above, below = self._above.sums().item(arm), self.tally.sums().item(arm)
        return above / below if below > 0.0 else None

    def spread(self, products: Floats, arms: slice = slice(None)) -> float:
        """s² = Σ (y - R d)² / Σ D, about each arm's plain ratio. 0 while it is unknown."""
        above, below = self._above.sums()[arms], self.tally.sums()[arms]
        seen, count = below > 0.0, self.tally.nonzero[arms].sum()
        freedom, numerators = count - seen.sum(), self._above.nonzero[arms].sum()
        if not seen.any() or min(freedom, numerators) < _FEWEST:
            return 0.0
        squares = _squares(products[:, arms][:, seen], above[seen] / below[seen])
        return float(squares.sum() / below[seen].sum() * count / freedom)

    def summary(self, arm: int, above: Summary | None) -> Summary | None:
        below = self.estimator.summary(arm, self.tally)
        if not (above and below and below.estimate > 0.0 and self.sample_ratio(arm) is not None):
            return None
        pooled = self.spread(self.plain)
        spread = max(pooled, self.spread(self.plain, slice(arm, arm + 1)))
        return above._replace(
            estimate=above.estimate / below.estimate,
            variance=spread * above.leverage / below.estimate,
            has_spread=pooled > 0.0,
        )

    def pair(self, arm: int, baseline: int, above: PairSums) -> Pair | None:
        """Each interval takes the larger of the pair's own variance and the pooled one."""
        origins, spread = (self._above.origins, self.tally.origins), self.spread(self.adjusted)
        below, jump = self.pairs, self._jump(spread)
        top, bottom = above.pair(arm, baseline, origins[0]), below.pair(arm, baseline, origins[1])
        if top is None or bottom is None or None in map(self.sample_ratio, (arm, baseline)):
            return None
        assert above.products is not None and isinstance(top.anytime, Overlap)
        sides, ratios, levels, squares = [], [], [], 0.0
        for side, (own, other) in enumerate(((arm, baseline), (baseline, arm))):
            y, d = (top.arm, top.baseline)[side], (bottom.arm, bottom.baseline)[side].level
            at = above.index.place(own, other)
            levels.append(level := below.overlap_level(at, origins[1].item(own)))
            if not (d > 0.0 and level > 0.0):
                return None
            ratios.append(above.overlap_level(at, origins[0].item(own)) / level)
            by_weight, by_overlap = above.products[:, :, at[0], at[1]] * (spread > 0.0)
            variance = _squares(by_weight, y.level / d) / (above.weight.item(at[1]) * d) ** 2
            pooled = (math.sqrt(spread * y.leverage / d) + jump * y.leverage / d) ** 2
            sides.append(Side(y.level / d, float(variance), y.leverage, y.freedom, pooled))
            squares += float(_squares(by_overlap, ratios[-1])) / level**2
        total = top.anytime.total
        deviation = math.sqrt(max(squares, total * spread / min(levels))) + jump / min(levels)
        anytime = Overlap(total, ratios[0] - ratios[1], deviation**2)
        return Pair(sides[0], sides[1], anytime, top.unspent)

    def _jump(self, spread: float) -> float:
        """About what one more numerator would add, if those are rare among the denominators.

        An arm that has missed such events looks both lower and steadier than it is.
        """
        if not spread:
            return 0.0
        numerators, denominators = self._above.nonzero.sum(), self.tally.nonzero.sum()
        size = math.sqrt(spread * self.tally.sums().clip(0.0).sum() / numerators)
        return size * max(1.0 - float(numerators / denominators), 0.0)
