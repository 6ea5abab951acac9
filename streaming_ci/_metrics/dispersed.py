"""A mean whose events come in periods that vary more than the events in them explain."""

from .._accumulator import Overlap, Pair, Summary
from .._design import Design
from .._intervals import Interval, NormalMixture, quantile
from .metric_sums import Setup
from .plain import PlainMeanSums

_TAIL_LEVEL = 0.997  # about three standard errors, where an anytime interval ends


class DispersedSums(PlainMeanSums):
    """Keeps the estimates, and takes their variances from the spread between the periods."""

    def __init__(self, design: Design, setup: Setup) -> None:
        super().__init__(design, setup)
        assert setup.dispersion is not None
        self._dispersion = setup.dispersion
        self.boundary = NormalMixture(design)  # the exact one rests on independent events

    @property
    def interval_method(self) -> str:
        return "student"

    def summary(self, arm: int) -> Summary | None:
        summary = super().summary(arm)
        if summary is None:
            return None
        factor, freedom = self._dispersion[frozenset([arm])]
        return summary._replace(variance=summary.variance * factor, freedom=freedom)

    def sequences(self, alpha: float) -> list[Interval]:
        return [Interval()] * len(self.design.arms)

    def contrast_is_comparison(self, arm: int, baseline: int) -> bool:
        return self.is_compared(arm, baseline)

    def pair(self, arm: int, baseline: int) -> Pair | None:
        pair, inflation = (
            super().pair(arm, baseline),
            self._dispersion.get(frozenset([arm, baseline])),
        )
        if pair is None or inflation is None or not pair.stderr:
            return None
        factor, freedom = inflation
        # Welch's rule then gives the two sides together just the periods' degrees of freedom.
        share = pair.arm.variance / pair.stderr**2
        of_each = freedom * (share**2 + (1.0 - share) ** 2)
        first, second = (
            side._replace(variance=side.variance * factor, freedom=of_each)
            for side in (pair.arm, pair.baseline)
        )
        anytime = pair.anytime
        if isinstance(anytime, Overlap):  # it too must allow for a variance from few periods
            factor *= (quantile(_TAIL_LEVEL, freedom) / quantile(_TAIL_LEVEL)) ** 2
            anytime = anytime._replace(residual_squares=anytime.residual_squares * factor)
        return pair._replace(arm=first, baseline=second, anytime=anytime)
