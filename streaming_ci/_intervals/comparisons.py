"""A comparison's intervals, which hold while traffic drifts and when rewards are skewed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from .._accumulator import Pair, Pool
from .._design import Design
from .anytime import Boundary
from .margins import (
    Margins,
    Proportion,
    difference,
    newcombe_p,
    pooled,
    quantile,
    ratio,
    two_sided,
    welch,
    widest,
)
from .results import Comparison, Estimate, Guardrail, Interval, Verdict

# A pair that has more of its variance left at the horizon lost an arm early. That may have been
# because of its results, which only the anytime interval allows for.
_MOST_UNSPENT = 0.05


@dataclass(frozen=True)
class Comparer:
    """Turns one metric's pairs into intervals and verdicts, as of one step.

    Each method takes many pairs, since a boundary does them all in the time of one. A pair is None
    until both of its sides have a weighted reward.
    """

    design: Design
    boundary: Boundary
    pool: Pool | None  # the spread that the final interval borrows
    pooled_variance: float  # the least that the anytime interval takes, or NaN
    is_final: bool

    def comparisons(
        self, pairs: Sequence[Pair | None], labels: Sequence[tuple[str, str]], alpha: float
    ) -> list[Comparison]:
        """Give each pair's row, under its two labels. `alpha` is the error rate of a verdict."""
        level_alpha = 1.0 - self.design.level
        anytime = self.anytime(pairs, level_alpha)
        corrected = anytime if alpha == level_alpha else self.anytime(pairs, alpha)
        return [
            self._comparison(pair, *names, shown, self._decisive(pair, strict, alpha))
            for pair, names, shown, strict in zip(pairs, labels, anytime, corrected, strict=True)
        ]

    def anytime(self, pairs: Sequence[Pair | None], alpha: float) -> list[Interval]:
        sums = [None if pair is None else pair.anytime for pair in pairs]
        return self.boundary.intervals(sums, self.pooled_variance, alpha)

    def decisive(self, pairs: Sequence[Pair | None], alpha: float) -> list[Interval]:
        """Give the intervals to act on: anytime, and at the horizon their overlap with final."""
        return [
            self._decisive(pair, anytime, alpha)
            for pair, anytime in zip(pairs, self.anytime(pairs, alpha), strict=True)
        ]

    def _decisive(self, pair: Pair | None, anytime: Interval, alpha: float) -> Interval:
        if pair is None or not self.is_final or pair.unspent > _MOST_UNSPENT:
            return anytime
        both = anytime, final_interval(pair, self.pool, alpha)
        lower = max((each.lower for each in both if each.lower is not None), default=0.0)
        upper = min((each.upper for each in both if each.upper is not None), default=0.0)
        return Interval(lower, upper) if lower < upper else anytime

    def _comparison(
        self, pair: Pair | None, arm: str, baseline: str, anytime: Interval, decisive: Interval
    ) -> Comparison:
        guardrail = _guardrail(self.design, decisive)
        if pair is None:
            return Comparison(arm=arm, baseline=baseline, guardrail=guardrail)
        margins = _margins(pair, self.pool, self.design.level)
        fixed = _spanning(margins)
        lift = _lift(pair, margins)
        is_tested = self.is_final and fixed.lower is not None
        return Comparison(
            arm=arm,
            baseline=baseline,
            estimate=pair.estimate,
            stderr=pair.stderr,
            lower=fixed.lower,
            upper=fixed.upper,
            p_value=_p_value(pair, self.pool) if is_tested else None,
            anytime_lower=anytime.lower,
            anytime_upper=anytime.upper,
            lift=lift.estimate,
            lift_lower=lift.lower,
            lift_upper=lift.upper,
            verdict=verdict_of(self.design, decisive),
            guardrail=guardrail,
        )


def _lift(pair: Pair, margins: list[list[Margins]]) -> Estimate:
    """The arm's level over the baseline's, minus 1, if the baseline's is clearly positive."""
    ratios = [ends for each in margins if (ends := ratio(*each))]
    if not (pair.baseline.level > 0 and ratios and len(ratios) == len(margins)):
        return Estimate()
    lower, upper = widest((lower - 1.0, upper - 1.0) for lower, upper in ratios)
    return Estimate(pair.arm.level / pair.baseline.level - 1.0, None, lower, upper)


def _guardrail(design: Design, interval: Interval) -> Guardrail | None:
    limit = design.primary_metric.guardrail
    if limit is None:
        return None
    if interval.lower is None or interval.upper is None:
        return "unknown"
    sign = -1.0 if design.goal == "maximize" else 1.0
    least_harm, most_harm = sorted((sign * interval.lower, sign * interval.upper))
    return "held" if most_harm <= limit else "breached" if least_harm > limit else "unknown"


def corrected_alpha(design: Design, *pair: int) -> float:
    """Bonferroni's correction. A pair without the baseline may have been picked from all pairs."""
    size, planned = len(design.arms), not pair or design.position(design.baseline) in pair
    return (1.0 - design.level) / (size - 1 if planned else size * (size - 1) // 2)


def verdict_of(design: Design, interval: Interval | Estimate) -> Verdict:
    if interval.lower is None or interval.upper is None or interval.lower <= 0 <= interval.upper:
        return "undecided"
    return "ahead" if (interval.lower > 0) == (design.goal == "maximize") else "behind"


def final_interval(pair: Pair, pool: Pool | None, alpha: float) -> Interval:
    return _spanning(_margins(pair, pool, 1.0 - alpha))


def _spanning(margins: list[list[Margins]]) -> Interval:
    return Interval(*widest(difference(*each) for each in margins))


def _margins(pair: Pair, pool: Pool | None, level: float) -> list[list[Margins]]:
    """Both arms' margins by Student's method and by the pooled ones, where each has any."""
    sides, margins = (pair.arm, pair.baseline), []
    if pair.stderr:
        t = quantile(level, welch(*sides))
        margins.append([Margins(each.level, *[t * math.sqrt(each.variance)] * 2) for each in sides])
    own, base = _proportions(pair, pool)
    if own and base:
        margins.append([own.wilson(quantile(level)), base.wilson(quantile(level))])
    if any(each.borrowed for each in sides):
        z = quantile(level)
        margins.append([Margins(each.level, *[z * math.sqrt(each.borrowed)] * 2) for each in sides])
    return margins


def _proportions(pair: Pair, pool: Pool | None) -> list[Proportion | None]:
    borrowed = pool if pair.borrows_spread else None
    return [pooled(each.level, each.leverage, borrowed) for each in (pair.arm, pair.baseline)]


def _p_value(pair: Pair, pool: Pool | None) -> float:
    sides, p_values = (pair.arm, pair.baseline), []
    if pair.stderr:
        p_values.append(two_sided(abs(pair.estimate) / pair.stderr, welch(*sides)))
    if borrowed := sum(each.borrowed for each in sides):
        p_values.append(two_sided(abs(pair.estimate) / math.sqrt(borrowed)))
    own, base = _proportions(pair, pool)
    return max(p_values + ([newcombe_p(own, base)] if own and base else []))
