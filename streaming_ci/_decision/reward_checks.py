"""Signs that a metric's rewards are too few, too steady or too changeable for its intervals."""

import math
from collections.abc import Iterator

import numpy as np

from .._base.arrays import Mask
from .._intervals import normal_mixture_bound
from .._monitors import FALSE_ALARM
from .facts import Facts, by_arm, overall

# Twenty, less the rounding that depends on where the events were cut into calls.
_FEWEST_EFFECTIVE_PULLS = 20 - 1e-9
_FEWEST_SUCCESSES = 5
_FEWEST_PULLS_FOR_DRIFT = 50


@by_arm
def drift(facts: Facts) -> Mask:
    """Test the cumulative sum of recursive residuals, which wanders off when the mean moves."""
    tally = facts.metric.rewards.tally
    is_tested = (tally.pulls >= _FEWEST_PULLS_FOR_DRIFT) & (tally.spread > 0.0)
    deviations = np.sqrt(tally.surprise_squares / np.maximum(tally.pulls, 1.0))
    bounds = normal_mixture_bound(tally.pulls, FALSE_ALARM / len(tally.pulls), v_opt=5000.0)
    has_wandered: Mask = np.abs(tally.surprises) > deviations * bounds
    return has_wandered & is_tested & facts.metric.can_show_drift


@by_arm
def few_observations(facts: Facts) -> Iterator[bool]:
    metric, tally = facts.metric, facts.metric.rewards.tally
    for arm in range(len(metric.design.arms)):
        summary = metric.summary(arm)
        # A rare purchase is as thin as a rare click, whatever its amount.
        successes = tally.nonzero.item(arm)
        failures = math.inf if tally.not_binary else tally.pulls.item(arm) - successes
        has_few_pulls = summary is None or summary.trials < _FEWEST_EFFECTIVE_PULLS
        yield has_few_pulls or min(successes, failures) < _FEWEST_SUCCESSES


@by_arm
def no_variation(facts: Facts) -> Mask:
    tally = facts.metric.rewards.tally
    return (tally.pulls >= 2) & (tally.spread <= 0.0)


@by_arm
def no_denominator(facts: Facts) -> Iterator[bool]:
    return map(facts.metric.lacks_denominator, range(len(facts.state.design.arms)))


@overall
def no_reward_bounds(facts: Facts) -> bool:
    return facts.metric.design.reward_bounds is None and facts.metric.is_binary
