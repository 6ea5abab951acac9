"""The textbook estimates of an A/B test: sample means, CUPED, and the delta method for a ratio."""

import math

import numpy as np

from .._accumulator import Block, Pool, Sample, Side, Summary
from .._base.arrays import Floats

# A slope that is fitted on fewer rows than this, for each covariate, hides some of the variance.
_ROWS_FOR_A_SLOPE = 50
_ROUNDING = 1e-12
# Student's interval is trusted up to this skewness of an estimate. At 95%, that moves under one
# point of error from one side to the other.
_MOST_SKEWNESS = 0.1
# In an even split the two arms' skewness cancels, but each still needs about ten rare rewards.
_MOST_SKEWNESS_OF_AN_ARM = 10**-0.5


def plain_terms(parts: list[Block], covariates: int) -> Floats:
    """Give each part's reward, each covariate or 0, and whether each covariate is missing."""
    rewards = np.array([part.rewards for part in parts])
    if not covariates:
        return rewards
    assert parts[0].covariates is not None
    is_missing = np.isnan(parts[0].covariates)
    return np.vstack((rewards, np.where(is_missing, 0.0, parts[0].covariates), is_missing))


class PlainEstimates:
    """Reads a sample of `plain_terms`. With two parts, an arm's value is the one over the other."""

    def __init__(self, sample: Sample, parts: int) -> None:
        self._sample = sample
        self.counts = sample.counts
        unadjusted = np.eye(parts, sample.means.shape[1])
        adjusted = unadjusted - _predictors(sample, parts)
        # Each part is moved to where it would be at the mean of all arms' covariates.
        means = sample.means @ adjusted.T + (unadjusted - adjusted) @ sample.overall_means

        self.denominators = means[:, 1] if parts == 2 else np.ones(len(means))
        self._exists = (sample.counts > 0) & (self.denominators > 0.0)
        if parts == 2:
            self._exists &= sample.means[:, 1] > 0.0
        self.values = means[:, 0] / np.where(self._exists, self.denominators, 1.0)
        # Each arm's sum of squared residuals, Y - R D for a ratio, with and without the covariates.
        self.squares = self._residual_squares(adjusted)
        self.unadjusted_squares = self._residual_squares(unadjusted)

    def side(self, arm: int) -> Side | None:
        if not self._exists[arm]:
            return None
        count = self.counts.item(arm)
        freedom = max(count - 1.0, 1.0)
        variance = self.squares.item(arm) / freedom / count / self.denominators.item(arm) ** 2
        return Side(self.values.item(arm), variance, 1.0 / count, freedom)

    def summary(self, arm: int) -> Summary | None:
        if (side := self.side(arm)) is None:
            return None
        count, has_spread = self.counts.item(arm), side.variance > 0.0
        return Summary(side.level, side.variance, side.freedom, count, has_spread, side.leverage)

    def pool(self) -> Pool | None:
        return self._sample.pool(float(self.squares.sum()))

    def traffic_saved(self) -> float | None:
        unadjusted = float(self.unadjusted_squares.sum())
        return 1.0 - float(self.squares.sum()) / unadjusted if unadjusted > 0.0 else None

    def is_mean_skewed(self, arm: int) -> bool:
        """Say whether rare rewards are too few in an arm for Student's interval of its value."""
        return self._skewness() > _MOST_SKEWNESS * math.sqrt(self.counts.item(arm))

    def is_difference_skewed(self, arm: int, baseline: int) -> bool:
        """Say whether rare rewards are too few in two arms for Welch's interval."""
        if not (self.squares.item(arm) and self.squares.item(baseline)):
            return True
        one, other = 1.0 / self.counts.item(arm), 1.0 / self.counts.item(baseline)
        of_smaller_arm = self._skewness() * math.sqrt(max(one, other))
        of_difference = self._skewness() * abs(one * one - other * other) / (one + other) ** 1.5
        return of_smaller_arm > _MOST_SKEWNESS_OF_AN_ARM or of_difference > _MOST_SKEWNESS

    def _skewness(self) -> float:
        """Give the size of the rewards' skewness about their own arm's mean, over all arms."""
        sample = self._sample
        squares, events = float(sample.products[:, 0, 0].sum()), float(sample.counts.sum())
        if not squares > 0.0:
            return 0.0
        return abs(float(sample.cubes.sum())) / squares * math.sqrt(events / squares)

    def _residual_squares(self, parts: Floats) -> Floats:
        """Give each arm's, where the rows of `parts` make each part out of the terms."""
        sample = self._sample
        residual = np.tile(parts[0], (len(sample.counts), 1))
        if len(parts) == 2:
            residual -= self.values[:, None] * parts[1]
        squares = np.einsum("ki,kij,kj->k", residual, sample.products, residual)
        # What is left where the terms cancel, or where every reward is the same, is only rounding.
        sizes = np.einsum("ki,kii->k", residual * residual, sample.products)
        is_real = squares > _ROUNDING * sizes
        is_real &= squares > sample.counts * (_ROUNDING * sample.means[:, 0]) ** 2
        return np.where(is_real & self._exists, squares, 0.0)


def _predictors(sample: Sample, parts: int) -> Floats:
    """Give each part's β·x as weights on the terms, by least squares over all the rows."""
    terms, events = sample.means.shape[1], float(sample.counts.sum())
    count = (terms - parts) // 2
    if not count or events < _ROWS_FOR_A_SLOPE * count:
        return np.zeros((parts, terms))
    overall = sample.overall_means
    gaps = sample.means - overall
    products = sample.products.sum(axis=0) + (sample.counts * gaps.T) @ gaps

    # A covariate is its own term, plus its mean where it is missing.
    given, missing = overall[parts : parts + count], overall[parts + count :]
    centres = given / np.maximum(1.0 - missing, 1.0 / events)
    covariates = np.hstack((np.zeros((count, parts)), np.eye(count), np.diag(centres)))
    squares = np.diag(covariates @ products @ covariates.T)
    rounding = _ROUNDING * products.diagonal()[parts : parts + count]
    varies = squares > rounding + events * (_ROUNDING * centres) ** 2
    if not varies.any():
        return np.zeros((parts, terms))
    scaled = covariates[varies] / np.sqrt(squares[varies])[:, None]
    # Least squares also settles covariates that copy each other.
    gram, gains = scaled @ products @ scaled.T, scaled @ products[:, :parts]
    predictors: Floats = np.linalg.lstsq(gram, gains, rcond=1e-9)[0].T @ scaled
    return predictors
