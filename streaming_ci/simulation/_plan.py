"""How long an experiment must run, and what that costs, under the race and under floors."""

import bisect
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._accumulator import MOST_ARMS_IN_PAIRS
from .._base.arrays import Floats
from .._base.errors import InvalidDesign, InvalidEvent
from .._base.limits import flag, number, whole_number
from .._base.text import quote
from .._design import Design
from .._intervals import corrected_alpha, quantile
from .._targets import column
from ._stages import Law, RaceStages, Stages

LONGEST_HORIZON = 100_000_000
_FIRST_HORIZON = 200
# Runs times arms, so that the time stays about the same.
_CELLS, _FEWEST_RUNS = 4500, 500
_FEWEST_REWARDS = 30
_MOST_THREADS = 3  # each may hold a few hundred megabytes
# Where a sample is cut into bins: finely at the top, since a skewed one has its variance there.
_QUANTILES = (0.02, 0.2, 0.5, 0.8, 0.95, 0.99, 0.998)


@dataclass(frozen=True)
class Plan:
    """One way to run the experiment. Its figures are None if 100 million events are not enough."""

    floor_decay: float
    horizon: int | None = None
    power: float | None = None  # the share of runs in which the better arm wins at the horizon
    stops_early: float | None = None  # the share in which the anytime rule names it sooner
    usual_stop: int | None = None  # the median step at which it does so, in those runs
    reward_given_up: float | None = None  # by the horizon, beside giving everyone the better arm
    policy: str = "thompson"  # or "race"


def plan(
    baseline: float | Sequence[float] | Floats,
    effect: float,
    *,
    arms: int = 2,
    power: float = 0.8,
    level: float = 0.95,
    goal: str = "maximize",
    floor_decays: Sequence[float] = (0.7, 0.5, 0.3, 0.15, 0.0),
    race: bool = False,
    seed: int = 0,
    progress: Callable[[int], None] | None = None,
) -> list[Plan]:
    """For each floor, the horizon at which the better arm is the `winner` with this power.

    The bandit is floored Thompson sampling, refitted every 50 events. One arm is better than all
    the others by `effect`, and they are like the baseline.

    Parameters
    ----------
    baseline
        The rate of 0/1 rewards, or a sample of past rewards, zeros included.
    effect
        The smallest difference in mean reward that matters. Where most rewards are zero it comes
        from more or fewer of the others, and otherwise it is added to each.
    arms
        How many there are, up to 16.
    power
        The wanted chance of naming the better arm at the horizon.
    level, goal
        As in `Experiment`.
    floor_decays
        The floors to try. 0 is an even split.
    race
        Whether to put a plan for the race, at the default floor, before those of the floors.
    progress
        Gets the number of plans finished so far.

    Examples
    --------
    >>> (even,) = plan(0.10, 0.03, floor_decays=[0])
    >>> 3000 < even.horizon < 4500
    True
    """
    size = whole_number("arms", arms, 2, MOST_ARMS_IN_PAIRS)
    if not 0.5 <= number("power", power) <= 0.99:
        raise InvalidDesign(f"power must be from 0.5 to 0.99, not {power}")
    if not number("effect", effect) > 0:
        raise InvalidDesign(f"effect must be above 0, not {effect}; goal says which way it goes")
    if np.ndim(floor_decays) != 1:
        raise InvalidDesign(f"floor_decays must be a list of numbers, not {quote(floor_decays)}")
    design = Design(tuple(range(size)), 1, level=level, goal=goal)
    law = _law(baseline, effect, size, 1.0 if goal == "maximize" else -1.0)
    bounds = (0.0, 1.0) if law.kind == "bernoulli" else None
    design = replace(design, reward_bounds=bounds)
    runs, seed = max(_CELLS // size, _FEWEST_RUNS), whole_number("seed", seed, 0, 2**63)
    ways = [(Stages, replace(design, floor_decay=each)) for each in floor_decays]
    if flag("race", race):
        z = quantile(1.0 - corrected_alpha(design)) + quantile(2.0 * power - 1.0)
        about = min(2.5 * size * law.variance * (z / effect) ** 2, LONGEST_HORIZON)
        ways.insert(0, (RaceStages, replace(design, horizon=max(round(about), _FIRST_HORIZON))))

    def planned(kind: type[Stages], design: Design) -> Plan:
        stages = kind(law, design, runs, np.random.default_rng(seed))
        found = _search(stages, design, runs, power, effect)
        return replace(found, policy="race") if kind is RaceStages else found

    plans = []
    # NumPy lets go of the interpreter for most of the work.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        for each in pool.map(lambda way: planned(*way), ways):
            plans.append(each)
            if progress is not None:
                progress(len(plans))
    return plans


def _search(stages: Stages, design: Design, runs: int, power: float, effect: float) -> Plan:
    @functools.cache
    def power_at(horizon: int) -> float:
        return stages.power(replace(design, horizon=horizon))

    too_short = 0
    stages.extend(_FIRST_HORIZON)
    while power_at(stages.ends[-1]) < power:
        if stages.ends[-1] >= LONGEST_HORIZON:
            return Plan(design.floor_decay)
        too_short = len(stages.ends)
        stages.extend(min(3 * stages.ends[-1], LONGEST_HORIZON))
    horizon = stages.ends[bisect.bisect_left(stages.ends, power, too_short, key=power_at)]
    stops = stages.stops(replace(design, horizon=horizon))
    usual = round(float(np.median(stops))) if len(stops) else None
    cost = effect * stages.losing_pulls(horizon)
    return Plan(design.floor_decay, horizon, power_at(horizon), len(stops) / runs, usual, cost)


def _law(baseline: Any, effect: float, size: int, sign: float) -> Law:
    """Turned, if lower is better, so that the last arm has the highest mean."""
    sample = None if np.ndim(baseline) == 0 else _checked(baseline)
    if sample is None or np.isin(sample, (0.0, 1.0)).all():
        rate = number("baseline", baseline) if sample is None else float(sample.mean())
        if not (0 < rate < 1 and 0 < rate + sign * effect < 1):
            raise InvalidDesign(
                f"a baseline rate, with and without the effect, must lie between 0 and 1, not "
                f"{rate:g} and {rate + sign * effect:g}; for other rewards, give a sample of them"
            )
        rates = (rate if sign > 0 else 1.0 - rate) + effect * (np.arange(size) == size - 1)
        values = np.tile([0.0, 1.0], (size, 1))
        return Law(np.c_[1.0 - rates, rates], values, np.zeros(2), 0.0, 1.0, "bernoulli")

    sample = sign * sample
    others = np.sort(sample[sample != 0.0])
    cuts = np.multiply(_QUANTILES if sign > 0 else np.flip(1.0 - np.array(_QUANTILES)), len(others))
    bins = [each for each in np.split(others, cuts.astype(int)) if len(each)]
    chances = np.tile([0.0, *(len(each) / len(sample) for each in bins)], (size, 1))
    means = np.tile([0.0, *map(np.mean, bins)], (size, 1))
    mean, share = float(sample.mean()), len(others) / len(sample)
    if share < 0.5 and mean:
        if not 0 < share * (1.0 + effect / mean) < 1:
            raise InvalidDesign(
                f"the sample's mean is {sign * mean:g}, and no share of rewards that are not zero "
                f"can move it by {effect:g}; choose a smaller effect"
            )
        chances[-1] *= 1.0 + effect / mean
    else:
        means[-1] += effect
    chances[:, 0] = np.maximum(1.0 - chances.sum(axis=1), 0.0)
    variances = np.array([0.0, *map(np.var, bins)])
    low, high = min(sample.min(), means[:, 1:].min()), max(sample.max(), means[:, 1:].max())
    # Measured from the lowest, so that large rewards keep their digits.
    return Law(chances, means - low, variances, 0.0, float(high - low), "revenue")


def _checked(rewards: Any) -> Floats:
    try:
        sample = column("the sample", rewards)
    except InvalidEvent as error:
        raise InvalidDesign(str(error)) from None
    if len(sample) < _FEWEST_REWARDS or sample.min() == sample.max():
        raise InvalidDesign(f"the sample needs {_FEWEST_REWARDS} rewards or more, not all equal")
    return sample
