"""One metric's mean over another's, from the sums of both and the products of their residuals.

With y and d those residuals, the ratio R has the residual y - R d. Its "products" are the sums of
y², y d and d², along the first axis.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._accumulator import Aipw, Block, Overlap, Pair, PairSums, RewardSums, Side, Summary
from .._base.arrays import Floats
from .._design import Design
from .metric_sums import MetricSums, Setup

# It takes this many numerators that are not 0, and denominators beyond one for each arm, to show
# a spread.
_FEWEST = 10
_ROUNDING = 1e-10


class _NumeratorPairs(PairSums):
    """The numerator's pairs, with the products for each side of each pair."""

    SAVED = (*PairSums.SAVED, "products")

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        # Weighted by (h / e)² for the final interval, and by (g / e)² for the anytime one.
        self.products = np.zeros((2, 3, 2, len(self.index.columns)))


class _Denominators(RewardSums):
    """The denominator's sums, with the products for each arm."""

    SAVED = (*RewardSums.SAVED, "plain", "adjusted")

    def __init__(self, design: Design) -> None:
        super().__init__(design, Aipw(design, predicted=False), PairSums(design))
        # About the arm's means so far, and about the plug-ins with covariates.
        self.plain, self.adjusted = np.zeros((2, 3, len(design.arms)))


class _AnytimeSide(NamedTuple):
    """One arm of a pair, weighted by the overlap g."""

    ratio: float
    denominator: float
    squares: float  # Σ ξ², of the ratio


class RatioSums(MetricSums):
    """Sums the numerator and the denominator alike, with the same covariates."""

    SAVED: ClassVar[tuple[str, ...]] = ("rewards", "denominators")
    STORED_UNDER: ClassVar[Mapping[str, str | None]] = {"rewards": None, "denominators": "ratio"}

    def __init__(self, design: Design, setup: Setup) -> None:
        super().__init__(design, setup)
        self.rewards = RewardSums(design, Aipw(design, predicted=False), _NumeratorPairs(design))
        self.denominators = _Denominators(design)

    @property
    def _pairs(self) -> _NumeratorPairs:
        assert isinstance(self.rewards.pairs, _NumeratorPairs)
        return self.rewards.pairs

    def fold(self, parts: Sequence[Block]) -> None:
        block, denominator_block = parts
        above, weights = self.rewards.fold(block)
        below, _ = self.denominators.fold(denominator_block)
        plain = _products(above.surprises, below.surprises)
        adjusted = _products(above.residuals(block), below.residuals(block))
        self.denominators.plain += block.per_arm(plain)
        self.denominators.adjusted += block.per_arm(adjusted)

        assert weights is not None
        anytime_weights = weights.inverse_squares * (weights.overlap * weights.overlap)
        weighted = np.array((weights.final, anytime_weights)) @ adjusted.T
        self._pairs.products += np.moveaxis(weighted, -1, 1)

    def sample_mean(self, arm: int) -> float | None:
        below = self.denominators.tally.sums().item(arm)
        return self.rewards.tally.sums().item(arm) / below if below > 0.0 else None

    def lacks_denominator(self, arm: int) -> bool:
        return self.sample_mean(arm) is None

    def summary(self, arm: int) -> Summary | None:
        above, below = self.rewards.summary(arm), self.denominators.summary(arm)
        if above is None or below is None or below.estimate <= 0.0 or self.lacks_denominator(arm):
            return None
        pooled = self._spread(self.denominators.plain)
        spread = max(pooled, self._spread(self.denominators.plain, slice(arm, arm + 1)))
        return above._replace(
            estimate=above.estimate / below.estimate,
            variance=spread * above.leverage / below.estimate,
            has_spread=pooled > 0.0,
        )

    def pair(self, arm: int, baseline: int) -> Pair | None:
        """Each interval takes the larger of the pair's own variance and the pooled one."""
        above, below = self.rewards.pair(arm, baseline), self.denominators.pair(arm, baseline)
        if above is None or below is None:
            return None
        if self.lacks_denominator(arm) or self.lacks_denominator(baseline):
            return None
        if not (below.arm.level > 0.0 and below.baseline.level > 0.0):
            return None
        spread = self._spread(self.denominators.adjusted)
        first = self._anytime_side(arm, baseline, spread)
        second = self._anytime_side(baseline, arm, spread)
        if first is None or second is None:
            return None

        assert isinstance(above.anytime, Overlap)
        total, jump = above.anytime.total, self._jump(spread)
        least = min(first.denominator, second.denominator)
        squares = max(first.squares + second.squares, total * spread / least)
        deviation = math.sqrt(squares) + jump / least
        return Pair(
            self._final_side(arm, baseline, above.arm, below.arm.level, spread),
            self._final_side(baseline, arm, above.baseline, below.baseline.level, spread),
            Overlap(total, first.ratio - second.ratio, deviation**2),
            above.unspent,
        )

    def traffic_saved(self) -> float | None:
        plain = self._spread(self.denominators.plain)
        if self.rewards.adjustment is None or not plain > 0.0:
            return None
        return 1.0 - self._spread(self.denominators.adjusted) / plain

    def report_fields(self) -> dict[str, Any]:
        return {"ratio": list(self.design.primary_metric.parts)}

    def _final_side(
        self, arm: int, other: int, numerator: Side, denominator: float, spread: float
    ) -> Side:
        side, column = self._pairs.index.place(arm, other)
        ratio, variance = numerator.level / denominator, 0.0
        if spread > 0.0:
            squares = float(_squares(self._pairs.products[0, :, side, column], ratio))
            variance = squares / (self._pairs.weight.item(column) * denominator) ** 2
        pooled = self._pooled_variance(spread, numerator.leverage / denominator)
        return Side(ratio, variance, numerator.leverage, numerator.freedom, pooled)

    def _pooled_variance(self, spread: float, leverage: float) -> float:
        """Give an arm's variance by the spread of all, and with room for one more numerator."""
        return (math.sqrt(spread * leverage) + self._jump(spread) * leverage) ** 2

    def _anytime_side(self, arm: int, other: int, spread: float) -> _AnytimeSide | None:
        assert self.denominators.pairs is not None
        place = self._pairs.index.place(arm, other)
        denominator = self.denominators.pairs.overlap_level(
            place, self.denominators.tally.origins.item(arm)
        )
        if not denominator > 0.0:
            return None
        ratio = self._pairs.overlap_level(place, self.rewards.tally.origins.item(arm)) / denominator
        squares = 0.0
        if spread > 0.0:
            squares = float(_squares(self._pairs.products[1, :, *place], ratio)) / denominator**2
        return _AnytimeSide(ratio, denominator, squares)

    def _spread(self, products: Floats, arms: slice = slice(None)) -> float:
        """s² = Σ (y - R d)² / Σ D, about each arm's plain ratio. 0 while it is unknown."""
        above, below = self.rewards.tally.sums(), self.denominators.tally.sums()
        return self._spread_of(_squares(products, above / np.where(below > 0.0, below, 1.0)), arms)

    def _spread_of(self, squares: Floats, arms: slice = slice(None)) -> float:
        """Give s² from each arm's sum of squared residuals."""
        numerators, denominators = self.rewards.tally, self.denominators.tally
        below = denominators.sums()[arms]
        seen = below > 0.0
        count = denominators.nonzero[arms].sum()
        freedom = count - seen.sum()
        if not seen.any() or min(freedom, numerators.nonzero[arms].sum()) < _FEWEST:
            return 0.0
        return float(squares[arms][seen].sum() / below[seen].sum() * count / freedom)

    def _jump(self, spread: float) -> float:
        """About what one more numerator would add, if those are rare among the denominators.

        An arm that has missed such events looks both lower and steadier than it is.
        """
        if not spread:
            return 0.0
        numerators = self.rewards.tally.nonzero.sum()
        denominators = self.denominators.tally.nonzero.sum()
        size = math.sqrt(spread * self.denominators.tally.sums().clip(0.0).sum() / numerators)
        return size * max(1.0 - float(numerators / denominators), 0.0)


def _products(y: Floats, d: Floats) -> Floats:
    return np.array((y * y, y * d, d * d))


def _squares(products: Floats, ratio: Floats | float) -> Floats:
    """Σ (y - R d)² from the products. What is only rounding is 0."""
    found: Floats = products[0] - 2.0 * ratio * products[1] + ratio * ratio * products[2]
    return np.where(found > _ROUNDING * products[0], found, 0.0)
