"""The sums of one column of rewards, of which every kind of metric is made."""

from typing import ClassVar, NamedTuple

from .._design import Design
from .adjustment import Adjustment
from .block import Block
from .estimators import Estimator
from .pairs import PairSums, PairWeights
from .reward_totals import Past, RewardTotals
from .saving import Saveable
from .summaries import Pair, Summary


class Folded(NamedTuple):
    """What a block's steps were, for the sums that a kind of metric keeps beside these."""

    past: Past  # with the adjusted plug-ins as its means, if there are covariates
    pair_weights: PairWeights | None


class RewardSums(Saveable):
    """Takes rewards through the method's steps: the plug-in, the arms' values and the pairs."""

    SAVED: ClassVar[tuple[str, ...]] = ("tally", "adjustment", "estimator", "pairs")

    def __init__(self, design: Design, estimator: Estimator | None, pairs: PairSums | None) -> None:
        self.tally = RewardTotals(len(design.arms))
        covariates = design.primary_covariate_count
        self.adjustment = Adjustment(design, covariates) if covariates else None
        self.estimator = estimator
        self.pairs = pairs

    def fold(self, block: Block) -> Folded:
        past = self.tally.fold(block)
        if self.adjustment is not None:
            past = self.adjustment.fold(block, past)
        scores = None if self.estimator is None else self.estimator.fold(block, past)
        if scores is None or self.pairs is None:
            return Folded(past, None)
        return Folded(past, self.pairs.fold(block, past, scores))

    def summary(self, arm: int) -> Summary | None:
        assert self.estimator is not None
        return self.estimator.summary(arm, self.tally)

    def pair(self, arm: int, baseline: int) -> Pair | None:
        assert self.pairs is not None
        return self.pairs.pair(arm, baseline, self.tally.origins)
