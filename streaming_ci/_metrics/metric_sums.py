"""What every kind of metric offers, and the estimates that follow from a few summaries."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._accumulator import (
    Block,
    Pair,
    PairIndex,
    PolicySums,
    Pool,
    PropensityMonitor,
    RewardSums,
    Saveable,
    Summary,
)
from .._design import Design
from .._formats import Features
from .._intervals import (
    Boundary,
    Comparer,
    Comparison,
    Contrast,
    Estimate,
    Interval,
    NormalMixture,
    contrast,
    corrected_alpha,
    single,
)


class Inflation(NamedTuple):
    """How many times the variance between periods is that between events."""

    factor: float
    freedom: float  # of that estimate


# For each arm and each pair of arms, by their positions.
Dispersion = Mapping[frozenset[int], Inflation]


class Setup(NamedTuple):
    """What a metric's sums must know of the experiment, beyond its design."""

    features: Features
    monitor: PropensityMonitor  # the experiment's, which a metric only reads
    predicted: bool = False  # the events have predictions of this metric
    chosen_only: bool = False  # the log has only the chosen arm's probability
    is_interim: bool = False  # the horizon does not count as reached
    dispersion: Dispersion | None = None  # if the periods of a table of counts are the units


class MetricSums(Saveable, ABC):
    """The sums of one metric, which is the primary one of `design`. Arms go by their positions.

    A kind of metric sets `rewards`, names its sums in SAVED, and writes the four abstract methods.
    It then has Student's intervals, comparisons with an asymptotic anytime interval, guardrails,
    a decision and a race. It overrides another method only where it can say more.
    """

    rewards: RewardSums  # of its first part, which the pulls and the checks on rewards go by

    def __init__(self, design: Design, setup: Setup) -> None:
        self.design = design
        self.setup = setup
        self.boundary: Boundary = NormalMixture(design)
        self.policies: PolicySums | None = None

    @abstractmethod
    def fold(self, parts: Sequence[Block]) -> None:
        """Take in the next events, as a block for each of the metric's parts."""

    @abstractmethod
    def summary(self, arm: int) -> Summary | None:
        """Give the arm's value and its variance, or None while it has none."""

    @abstractmethod
    def pair(self, arm: int, baseline: int) -> Pair | None:
        """Give the two arms as weighted alike at every step, or None until both have a value."""

    @abstractmethod
    def sample_mean(self, arm: int) -> float | None:
        """Give the arm's value with no weights, which a bandit biases."""

    @property
    def step(self) -> int:
        return int(self.rewards.tally.pulls.sum())

    @property
    def done(self) -> bool:
        return self.step == self.design.horizon and not self.setup.is_interim

    # The arms' values.

    @property
    def method(self) -> tuple[str, str | None]:
        """The names of the estimator and the weights that its estimates come from."""
        return self.design.estimator, self.design.weights_name

    @property
    def interval_method(self) -> str:
        return "student"

    def estimates(self, arms: Sequence[int]) -> list[Estimate]:
        method, pool = self.interval_method, self.borrowed_pool()
        return [single(self.summary(arm), method, self.design.level, pool) for arm in arms]

    def sequences(self, alpha: float) -> list[Interval]:
        """Give every arm's anytime interval."""
        return [Interval()] * len(self.design.arms)

    def borrowed_pool(self) -> Pool | None:
        """Give all arms' spread, if an arm's own is too little to go by."""
        return None

    def traffic_saved(self) -> float | None:
        """Give the share of the variance that covariates and history have taken out."""
        return None

    def report_fields(self) -> dict[str, Any]:
        """Give the fields that only this kind has in its entry of a report's `metrics`."""
        return {}

    # Comparisons.

    @property
    def compared(self) -> PairIndex | None:
        """The pairs that it keeps, or None if it has no comparisons."""
        return None if self.rewards.pairs is None else self.rewards.pairs.index

    def is_compared(self, arm: int, baseline: int) -> bool:
        return self.compared is not None and self.compared.has(arm, baseline)

    def comparer(self) -> Comparer:
        """Give what turns its pairs into intervals. By default they are pooled already."""
        return Comparer(self.design, self.boundary, None, 0.0, self.done)

    def comparisons(self, arms: Sequence[int], baseline: int) -> list[Comparison]:
        """Compare some arms with one baseline."""
        design = self.design
        pairs = [self.pair(arm, baseline) for arm in arms]
        labels = [(str(design.arms[arm]), str(design.arms[baseline])) for arm in arms]
        alpha = min(corrected_alpha(design, arm, baseline) for arm in arms)
        return self.comparer().comparisons(pairs, labels, alpha)

    def segment_pair(self, arm: int, baseline: int, segment: int) -> Pair | None:
        """Give the two arms among the events of one segment, if this kind has segments."""
        return None

    def segment_comparer(self, segment: int) -> Comparer:
        return self.comparer()

    # Contrasts. By default a pair's contrast is its comparison, wherever it has one.

    def contrasts(self, arms: Sequence[int], baseline: int) -> list[Contrast]:
        """Give some arms' contrasts with one baseline."""
        if all(self.contrast_is_comparison(arm, baseline) for arm in arms):
            rows = self.comparisons(arms, baseline)
            return [Contrast(it.estimate, it.stderr, it.lower, it.upper, it.p_value) for it in rows]
        base, pool, is_final = self.summary(baseline), self.borrowed_pool(), self.done
        method, level = self.interval_method, self.design.level
        found = []
        for arm in arms:
            summary = self.summary(arm)
            if summary is None or base is None:
                found.append(Contrast())
            else:
                covariance = self.covariance(arm, baseline)
                found.append(contrast(summary, base, covariance, method, level, pool, is_final))
        return found

    def contrast_sequences(
        self, arms: Sequence[int], baseline: int, alpha: float
    ) -> list[Interval]:
        """Give the anytime intervals of some arms' contrasts with one baseline."""
        if all(self.contrast_is_comparison(arm, baseline) for arm in arms):
            return self.comparer().anytime([self.pair(arm, baseline) for arm in arms], alpha)
        sequences = self.sequences(alpha / 2)
        return [_union_bound(sequences[arm], sequences[baseline]) for arm in arms]

    def contrast_is_comparison(self, arm: int, baseline: int) -> bool:
        return self.is_compared(arm, baseline)

    def covariance(self, arm: int, other: int) -> float:
        """Give the covariance of two arms' values, which must both exist."""
        return 0.0

    # What the warnings ask.

    @property
    def is_binary(self) -> bool:
        """Whether it is a mean of rewards that are all 0 or 1."""
        return False

    @property
    def can_show_drift(self) -> bool:
        """Whether a change in an arm's own rewards means that its value has changed."""
        return True

    def supports(self, arm: int) -> bool:
        """Say whether the log speaks for the arm among every kind of unit."""
        return True

    def share_left_out(self, arm: int) -> float:
        """Give the share of the events that an arm's value omits, if drift there cannot show."""
        return 0.0

    def lacks_denominator(self, arm: int) -> bool:
        return False


def _union_bound(arm: Interval, baseline: Interval) -> Interval:
    if arm.lower is None or arm.upper is None or baseline.lower is None or baseline.upper is None:
        return Interval()
    return Interval(arm.lower - baseline.upper, arm.upper - baseline.lower)
