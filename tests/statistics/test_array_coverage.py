"""Coverage with the power to fail, in a few seconds.

A few dozen runs cannot tell 95% from 85%, and thousands through `Experiment` take minutes. So each
case is checked in two steps: `Experiment` gives the very intervals of the array oracle on a few
runs, and the oracle's intervals cover on thousands.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest

from streaming_ci import Experiment
from streaming_ci.simulation import Bandit
from tests.support import rng_for

from . import array_oracle as oracle

HORIZON, RUNS, FLOOR_DECAY = 1000, 2000, 0.3
RUNS_AT_ONCE = 250
CLICKS = (0.2, 0.22, 0.26)
LEAST_COVERAGE = 0.935  # three standard errors below 0.95


class Case(NamedTuple):
    settings: dict
    events: tuple  # the arms, rewards and propensities of each run
    intervals: oracle.Intervals
    truth: float
    covariate: np.ndarray | None = None
    choices: np.ndarray | None = None  # of the policy "candidate"
    row_of: Callable = lambda report: report.comparisons[-1]


def simulated(bandit, runs, seed):
    """Arms, rewards and propensities, and those as the oracle takes them."""
    pieces = zip(*bandit.simulate(HORIZON, runs=runs, seed=seed), strict=True)
    arms, rewards, vectors = (np.concatenate(each, axis=1) for each in pieces)
    return (arms, rewards, vectors), oracle.Logs(arms, vectors, FLOOR_DECAY)


def rising(means, rewards, drift):
    """Thompson sampling, while every arm's mean rises."""
    return Bandit(
        means, rewards=rewards, floor_decay=FLOOR_DECAY, batch=100, drift=drift, trend="rise"
    )


def clicks(runs, seed):
    events, logs = simulated(rising(CLICKS, "bernoulli", 0.1), runs, seed)
    return Case({"reward_bounds": (0, 1)}, events, oracle.comparison(logs, events[1], (0, 1)), 0.06)


def revenue(runs, seed):
    events, logs = simulated(rising(CLICKS, "revenue", 0.1), runs, seed)
    return Case({}, events, oracle.comparison(logs, events[1]), 0.06)


def covariate(runs, seed):
    """The covariate tells most of a reward's noise, and nothing of the arm."""
    bandit = rising((0.0, 0.05, 0.1), "uniform", 0.5)
    (arms, rewards, vectors), logs = simulated(bandit, runs, seed)
    known = rewards - 0.05 * arms + rng_for([seed, 1]).uniform(-0.5, 0.5, arms.shape)
    intervals = oracle.comparison(logs, rewards, covariate=known)
    return Case({"covariates": ["x"]}, (arms, rewards, vectors), intervals, 0.1, known)


def bounded_covariate(runs, seed):
    bandit = rising(CLICKS, "bernoulli", 0.1)
    (arms, rewards, vectors), logs = simulated(bandit, runs, seed)
    # A user whose ticket is below the arm's rate clicks, so tickets are uniform whatever the arm.
    rates = np.array(CLICKS)[arms] + 0.1 * np.arange(HORIZON) / HORIZON
    shares = rng_for([seed, 1]).random(arms.shape)
    tickets = np.where(rewards > 0, shares * rates, rates + shares * (1 - rates))
    settings = {"covariates": ["x"], "reward_bounds": (0, 1)}
    intervals = oracle.comparison(logs, rewards, (0, 1), tickets)
    return Case(settings, (arms, rewards, vectors), intervals, 0.06, tickets)


def ratio(runs, seed):
    """Orders grow commoner, and a share of them that depends on the arm comes back."""
    (arms, orders, vectors), logs = simulated(
        rising((0.4, 0.42, 0.46), "bernoulli", 0.2), runs, seed
    )
    refunds = orders * (rng_for([seed, 1]).random(arms.shape) < 0.4 + 0.05 * arms)
    metrics = {"refunds": {}, "orders": {}, "share": {"ratio": ["refunds", "orders"]}}
    events = arms, np.stack((refunds, orders), axis=-1), vectors
    intervals = oracle.ratio_comparison(logs, refunds, orders)
    return Case({"metrics": metrics, "primary": "share"}, events, intervals, 0.1)


def contextual(runs, seed, bounds=(0, 1), chosen_only=False):
    bandit = Bandit.named("contextual", floor_decay=FLOOR_DECAY, batch=200)
    (arms, rewards, vectors), logs = simulated(bandit, runs, seed)
    if chosen_only:
        vectors = np.take_along_axis(vectors, arms[..., None], axis=-1)[..., 0]
    intervals = oracle.contextual_comparison(logs, rewards, bounds is not None, chosen_only)
    settings = {"contextual": True, "reward_bounds": bounds}
    return Case(settings, (arms, rewards, vectors), intervals, bandit.values[2] - bandit.values[0])


def unbounded_contextual(runs, seed):
    return contextual(runs, seed, bounds=None)


def chosen_only_contextual(runs, seed):
    return contextual(runs, seed, chosen_only=True)


def contextual_arm(runs, seed):
    bandit = Bandit.named("contextual", floor_decay=FLOOR_DECAY, batch=200)
    events, logs = simulated(bandit, runs, seed)
    always_last = np.array([0, 0, 1])[:, None, None]
    intervals = oracle.policy_value(logs, events[1], always_last, logs.pulls[2] > 0, True)
    settings = {"contextual": True, "reward_bounds": (0, 1)}
    return Case(settings, events, intervals, bandit.values[2], row_of=lambda it: it.arms[2])


def unbounded_policy(runs, seed):
    """The policy tosses a coin between the last two arms."""
    bandit = Bandit.named("contextual", floor_decay=FLOOR_DECAY, batch=200)
    events, logs = simulated(bandit, runs, seed)
    choices = rng_for([seed, 1]).integers(1, 3, (runs, HORIZON))
    policy = choices == np.arange(3)[:, None, None]
    ready = np.tile(np.arange(HORIZON) > 0, (runs, 1))
    intervals = oracle.policy_value(logs, events[1], policy, ready, False)
    settings, truth = {"contextual": True, "policies": ["candidate"]}, np.mean(bandit.values[1:])
    return Case(settings, events, intervals, truth, None, choices, lambda it: it.policies[0])


every_case = pytest.mark.parametrize(
    "make_case",
    [
        clicks,
        revenue,
        covariate,
        bounded_covariate,
        ratio,
        contextual,
        unbounded_contextual,
        chosen_only_contextual,
        contextual_arm,
        unbounded_policy,
    ],
)


def rows_of(case, run):
    """What `Experiment` says of one run at each look."""
    experiment = Experiment(range(3), HORIZON, floor_decay=FLOOR_DECAY, **case.settings)
    for part in np.split(np.arange(HORIZON), oracle.LOOKS):
        covariates = None if case.covariate is None else {"x": case.covariate[run, part]}
        policies = None if case.choices is None else {"candidate": case.choices[run, part]}
        events = (each[run, part] for each in case.events)
        experiment.update_many(*events, covariates=covariates, policies=policies)
        yield case.row_of(experiment.report())


@every_case
def test_the_final_interval_is_the_oracles(make_case):
    case = make_case(runs=10, seed=0)
    for run, wanted in enumerate(np.transpose(case.intervals.final)):
        *_, last = rows_of(case, run)
        assert [last.lower, last.upper] == pytest.approx(wanted, rel=1e-7)


@every_case
def test_the_anytime_interval_is_the_oracles(make_case):
    case = make_case(runs=10, seed=0)
    for run, wanted in enumerate(np.stack(case.intervals.anytime, axis=-1)):
        found = [(row.anytime_lower, row.anytime_upper) for row in rows_of(case, run)]
        assert np.array(found) == pytest.approx(wanted, rel=1e-7)


@every_case
def test_the_oracles_intervals_cover(make_case):
    covered, held, covered_if_narrowed = [], [], []
    for seed in range(RUNS // RUNS_AT_ONCE):
        case = make_case(RUNS_AT_ONCE, seed)
        final, anytime = case.intervals
        covered.append(final.hold(case.truth))
        held.append(anytime.hold(case.truth).all(axis=1))
        narrowed = oracle.around(np.mean(final, axis=0), 0.75 * (final.upper - final.lower) / 2)
        covered_if_narrowed.append(narrowed.hold(case.truth))
    print(make_case.__name__, *map(np.mean, (covered, held, covered_if_narrowed)))
    assert np.mean(covered) >= LEAST_COVERAGE > np.mean(covered_if_narrowed)
    assert np.mean(held) >= 0.95


def test_an_arms_asymptotic_anytime_interval_is_the_oracles_and_holds():
    bandit = Bandit.named("low_signal", floor_decay=FLOOR_DECAY, batch=100)
    events, logs = simulated(bandit, RUNS, seed=0)
    anytime = oracle.asymptotic_value(logs, events[1])
    assert anytime.hold(bandit.values[2]).all(axis=1).mean() >= 0.95
    case = Case({}, events, None, bandit.values[2], row_of=lambda report: report.arms[2])
    for run, wanted in enumerate(np.stack(anytime, axis=-1)[:10]):
        found = [(row.anytime_lower, row.anytime_upper) for row in rows_of(case, run)]
        assert np.array(found) == pytest.approx(wanted, rel=1e-7)
