"""The estimators of arm values. Each folds blocks in and can summarise an arm at any step."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from .._base.arrays import Floats
from .._design import Design
from .block import Block
from .formulas import RATES, score, variance
from .moments import Leverage, Moments, Stick
from .reward_totals import Past, RewardTotals
from .saving import Saveable
from .summaries import Scores, Summary


class Estimator(Saveable, ABC):
    """The sums behind each arm's value. `predicted` says that the plug-ins go by the unit."""

    def __init__(self, design: Design, predicted: bool) -> None:
        self.design = design

    @abstractmethod
    def fold(self, block: Block, past: Past) -> Scores | None:
        """Take in a block, and give its AIPW scores if this estimator has any."""

    @abstractmethod
    def summary(self, arm: int, tally: RewardTotals) -> Summary | None:
        """None while the arm has no weighted reward."""

    def covariance(self, arm: int, other: int) -> float:
        return 0.0


class _Weighted(Estimator):
    """A weighted mean of scores."""

    SAVED = ("stick", "moments", "leverage")
    CORRELATED: ClassVar[bool] = False

    def __init__(self, design: Design, predicted: bool) -> None:
        super().__init__(design, predicted)
        size = len(design.arms)
        self.stick = Stick(size)
        self.moments = Moments(size, correlated=predicted or self.CORRELATED)
        self.leverage = Leverage(size)

    def evaluation_weights(self, block: Block, pulls_needed: Floats | None = None) -> Floats:
        """h for each arm and step: 0 where it could not be pulled or `pulls_needed` is 0."""
        design = self.design
        active = None  # every arm at every step
        if pulls_needed is not None:
            active = (block.propensities > 0.0) & (pulls_needed > 0.0)
        elif not block.least > 0.0:
            active = block.propensities > 0.0
        if design.weights == "uniform":
            return np.ones(block.pulled.shape) if active is None else active.astype(np.float64)
        rates = block.rates
        if rates is None:
            rate = RATES[str(design.weights)]
            rates = rate(block.steps, design.horizon, block.propensities, design.floor_decay)
        if active is not None:
            rates = rates * active
        return self.stick.break_off(rates, block.propensities)

    def summary(self, arm: int, tally: RewardTotals) -> Summary | None:
        weighted = self.leverage.count.item(arm)
        if not weighted:
            return None
        return Summary(
            tally.origins.item(arm) + self.moments.mean.item(arm),
            self.moments.variance(arm),
            self.leverage.freedom(arm),
            self.leverage.trials(arm),
            weighted >= 2 and tally.varies(arm),
            variance(self.leverage.squares.item(arm), self.moments.weight.item(arm)),
        )

    def covariance(self, arm: int, other: int) -> float:
        return self.moments.covariance(arm, other)


class Aipw(_Weighted):
    """The paper's estimator, with the running mean or the user's prediction as the plug-in."""

    def fold(self, block: Block, past: Past) -> Scores:
        if past.shift is not None:
            self.moments.mean -= past.shift
        waits = self.design.takes("prior_mean") and self.design.prior_mean is None
        starting = waits and past.shift is not None
        weights = self.evaluation_weights(block, past.pulls if starting else None)
        self.leverage.add(block, weights.take(block.cells) / block.chosen)
        plug_ins = self._plug_in(block, past)
        scores = score(plug_ins, past.rewards, block)
        self.moments.add(weights, scores)
        return Scores(plug_ins, scores)

    def _plug_in(self, block: Block, past: Past) -> Floats:
        if block.predictions is not None:
            return block.predictions - past.origins[:, None]
        prior = self.design.prior_mean
        if prior is None or past.shift is None:
            return past.means
        return np.where(past.pulls > 0, past.means, prior - past.origins[:, None])


class Ipw(Aipw):
    """AIPW with m = 0."""

    CORRELATED = True

    def _plug_in(self, block: Block, past: Past) -> Floats:
        return np.repeat(-past.origins[:, None], len(block.arms), axis=1)


class WeightedAverage(_Weighted):
    """Σ a Y / Σ a over an arm's own pulls."""

    def fold(self, block: Block, past: Past) -> None:
        leverage = self._leverage(block)
        self.leverage.add(block, leverage)
        self.moments.add(block.pulled * leverage, block.pulled * past.rewards)

    def _leverage(self, block: Block) -> Floats:
        if self.design.weights == "constant":
            return 1.0 / np.sqrt(block.chosen)
        if self.design.weights == "uniform":
            return 1.0 / block.chosen
        return self.evaluation_weights(block).take(block.cells) / block.chosen


class SampleMean(WeightedAverage):
    """The plain average, which a bandit biases."""

    def _leverage(self, block: Block) -> Floats:
        return np.ones(len(block.arms))


class WDecorrelation(Estimator):
    """Deshpande et al.: the sample mean, corrected with weights that shrink at each pull."""

    SAVED = ("weight", "weight_squares", "weighted_rewards")

    def __init__(self, design: Design, predicted: bool) -> None:
        super().__init__(design, predicted)
        self.weight, self.weight_squares, self.weighted_rewards = np.zeros((3, len(design.arms)))

    def fold(self, block: Block, past: Past) -> None:
        ridge = self.design.ridge
        assert ridge is not None
        earlier = past.pulls[block.arms, np.arange(len(block.arms))]
        weights = (ridge / (1.0 + ridge)) ** earlier / (1.0 + ridge)
        self.weight += block.per_arm(weights)
        self.weight_squares += block.per_arm(weights * weights)
        self.weighted_rewards += block.per_arm(weights * past.rewards)

    def summary(self, arm: int, tally: RewardTotals) -> Summary | None:
        pulls = tally.pulls.item(arm)
        if not pulls:
            return None
        centred_mean = tally.totals.item(arm) / pulls
        correction = self.weighted_rewards.item(arm) - centred_mean * self.weight.item(arm)
        squares = self.weight_squares.item(arm)
        spread, value = tally.spread.item(arm) / pulls * squares, tally.mean(arm) + correction
        return Summary(value, spread, pulls - 1, pulls, tally.varies(arm), squares)


ESTIMATORS: dict[str, type[Estimator]] = {
    "aipw": Aipw,
    "ipw": Ipw,
    "weighted_average": WeightedAverage,
    "sample_mean": SampleMean,
    "w_decorrelation": WDecorrelation,
}
