"""A comparison's intervals, which hold while traffic drifts and when rewards are skewed."""

import math
from typing import Any

from .._accumulator import Accumulator, Pair, Pool, Running
from .._design import Design
from .boundaries import gamma_exponential_bound, normal_mixture_bound
from .margins import (
    Margins,
    difference,
    newcombe_p,
    pooled,
    quantile,
    ratio,
    two_sided,
    welch,
    widest,
)
from .policy_sequence import FEWEST_REWARDS, policy_sequence
from .results import Comparison, Estimate, Guardrail, Interval, Verdict

# The sequences are tightest where Σg, or with bounds Σξ² in squared ranges, is this share of T/K.
# A larger second share would narrow the intervals for common clicks, and widen them for rare ones.
_TUNED_OVERLAP, _TUNED_SQUARES = 1 / 10, 1 / 320
# A pair that has more of its variance left at the horizon lost an arm early. That may have been
# because of its results, which only the anytime interval allows for.
_MOST_UNSPENT = 0.05


def compare(state: Accumulator, arm: int, baseline: int) -> Comparison:
    design, alpha = state.design, corrected_alpha(state.design, arm, baseline)
    names = str(design.arms[arm]), str(design.arms[baseline])
    return compare_pair(state, state.pair(arm, baseline), *names, alpha)


def is_compared(state: Accumulator, arm: int, baseline: int) -> bool:
    """Whether the contrast of these arms is their comparison: if contextual, or of a ratio."""
    is_one = state.design.contextual or state.ratio
    return bool(is_one and state.compared and state.compared.has(arm, baseline))


def compare_pair(
    state: Accumulator, pair: Pair | None, arm: str, baseline: str, alpha: float
) -> Comparison:
    """`alpha` is the error rate of its verdict."""
    design, pool = state.design, state.pool()
    labels: dict[str, Any] = {"arm": arm, "baseline": baseline}
    if pair is None:
        return Comparison(**labels, guardrail=_guardrail(design, Interval()))
    margins = _margins(pair, pool, design.level)
    fixed = _spanning(margins)
    anytime = pair_sequence(state, pair, 1.0 - design.level)
    lift = lift_lower = lift_upper = None
    ratios = [ends for each in margins if (ends := ratio(*each))]
    if pair.baseline.level > 0 and ratios and len(ratios) == len(margins):
        lift = pair.arm.level / pair.baseline.level - 1.0
        lift_lower, lift_upper = widest((lower - 1.0, upper - 1.0) for lower, upper in ratios)
    decisive = decisive_interval(state, pair, alpha)
    return Comparison(
        **labels,
        estimate=pair.estimate,
        stderr=pair.stderr,
        lower=fixed.lower,
        upper=fixed.upper,
        p_value=_p_value(pair, pool) if state.done and fixed.lower is not None else None,
        anytime_lower=anytime.lower,
        anytime_upper=anytime.upper,
        lift=lift,
        lift_lower=lift_lower,
        lift_upper=lift_upper,
        verdict=verdict_of(design, decisive),
        guardrail=_guardrail(design, decisive),
    )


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


def decisive_interval(state: Accumulator, pair: Pair | None, alpha: float) -> Interval:
    """The one to act on: the anytime interval, and at the horizon its overlap with the final."""
    anytime = pair_sequence(state, pair, alpha)
    if pair is None or not state.done or pair.unspent > _MOST_UNSPENT:
        return anytime
    both = anytime, final_interval(pair, state.pool(), alpha)
    lower = max((each.lower for each in both if each.lower is not None), default=0.0)
    upper = min((each.upper for each in both if each.upper is not None), default=0.0)
    return Interval(lower, upper) if lower < upper else anytime


def final_interval(pair: Pair, pool: Pool | None, alpha: float) -> Interval:
    return _spanning(_margins(pair, pool, 1.0 - alpha))


def _spanning(margins: list[list[Margins]]) -> Interval:
    return Interval(*widest(difference(*each) for each in margins))


def comparison_boundary(design: Design, spent: float, alpha: float) -> float:
    """At Σξ² if rewards have bounds. Else at Σg, and in standard deviations of a reward."""
    each_arm = max(design.horizon / len(design.arms), 20.0)
    if design.reward_bounds is None:
        return normal_mixture_bound(spent, alpha, v_opt=_TUNED_OVERLAP * each_arm)
    width, v_opt = design.reward_bounds[1] - design.reward_bounds[0], _TUNED_SQUARES * each_arm
    return width * gamma_exponential_bound(spent / width / width, alpha / 2, v_opt=v_opt, c=1)


def pair_sequence(state: Accumulator, pair: Pair | None, alpha: float) -> Interval:
    if pair is None:
        return Interval()
    design, sums, pool, limit = state.design, pair.anytime, state.pool(), math.inf
    if isinstance(sums, Running):
        return policy_sequence(design, sums, pool, alpha)
    if design.reward_bounds is not None:
        limit = design.reward_bounds[1] - design.reward_bounds[0]
        radius = comparison_boundary(design, sums.residual_squares, alpha) / sums.total
    elif state.ratio is None and (pool is None or pool.freedom < FEWEST_REWARDS):
        return Interval()
    else:  # a ratio's squares are pooled already
        deviation = math.sqrt(max(sums.residual_squares / sums.total, pool.variance if pool else 0))
        radius = deviation * comparison_boundary(design, sums.total, alpha) / sums.total
    return Interval(
        *widest([(max(sums.centre - radius, -limit), min(sums.centre + radius, limit))])
    )


def _margins(pair: Pair, pool: Pool | None, level: float) -> list[list[Margins]]:
    """Both arms' margins by Student's method and by the pooled ones, where each has any."""
    sides, margins = (pair.arm, pair.baseline), []
    if pair.stderr:
        t = quantile(level, welch(*sides))
        margins.append([Margins(each.level, *[t * math.sqrt(each.variance)] * 2) for each in sides])
    own, base = (pooled(each.level, each.leverage, pool) for each in sides)
    if own and base:
        margins.append([own.wilson(quantile(level)), base.wilson(quantile(level))])
    if any(each.borrowed for each in sides):
        z = quantile(level)
        margins.append([Margins(each.level, *[z * math.sqrt(each.borrowed)] * 2) for each in sides])
    return margins


def _p_value(pair: Pair, pool: Pool | None) -> float:
    sides, p_values = (pair.arm, pair.baseline), []
    if pair.stderr:
        p_values.append(two_sided(abs(pair.estimate) / pair.stderr, welch(*sides)))
    if borrowed := sum(each.borrowed for each in sides):
        p_values.append(two_sided(abs(pair.estimate) / math.sqrt(borrowed)))
    own, base = (pooled(each.level, each.leverage, pool) for each in sides)
    return max(p_values + ([newcombe_p(own, base)] if own and base else []))
