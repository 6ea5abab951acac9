"""Contextual bandits. With --full, as on the validation page."""

import numpy as np
import pytest
from river import bandit as river

from streaming_ci import Experiment
from streaming_ci.river import FlooredPolicy
from streaming_ci.simulation import Bandit
from tests.support import rng_for

HORIZON, LOOKS = 10_000, 10
RATES = np.array(Bandit.named("contextual").means)
SETTINGS = {"usual": RATES, "a fifth": RATES / 5, "identical": RATES[:, [0, 0, 0]]}
CANDIDATE = np.array([0, 0, 2, 1])  # by segment: the best arm in all but the first


def runs_of(bandit, runs, horizon=HORIZON):
    """Each run's arms, rewards, propensities and segments."""
    for start in range(0, runs, 100):
        simulated = bandit.simulate_segments(horizon, runs=min(runs - start, 100), seed=start)
        pieces = zip(*((*log, segments) for log, segments in simulated), strict=True)
        yield from zip(*(np.concatenate(each, axis=1) for each in pieces), strict=True)


def logged(arms, vectors, chosen_only):
    return vectors[np.arange(len(arms)), arms] if chosen_only else vectors


def targets(report, rates, trend, earned):
    """Each row and its truth. `earned` is the mean of the policy that ran."""
    values, own = rates.mean(axis=0) + trend, rates[np.arange(4), CANDIDATE].mean() + trend
    (policy,) = report.policies
    return [
        *zip(report.arms, values, strict=True),
        *zip(report.comparisons, values[1:] - values[0], strict=True),
        (policy, own),
        (policy.versus_logged, own - earned),
        *(
            (row.comparisons[0], rates[at, 1] - rates[at, 0])
            for at, row in enumerate(report.segments)
        ),
    ]


def misses(lower, truth, upper):
    return lower is not None and not lower <= truth <= upper


def simulated(rates, runs, chosen_only, bounds, looks, drift=0.0):
    """For each run and target: covered at the horizon, the radius there, and ever missed."""
    bandit = Bandit.named("contextual", means=rates.tolist(), batch=50, drift=drift, trend="rise")
    trend, found = drift * np.arange(HORIZON) / HORIZON, []
    context = {"contextual": True, "policies": ["candidate"], "segments": True}
    for arms, rewards, vectors, segments in runs_of(bandit, runs):
        experiment = Experiment(range(3), HORIZON, floor_decay=0.5, reward_bounds=bounds, **context)
        earned, missed = (rates[segments] * vectors).sum(axis=1) + trend, False
        for part in np.split(np.arange(HORIZON), looks):
            events = arms[part], rewards[part], logged(arms, vectors, chosen_only)[part]
            choices = {"candidate": CANDIDATE[segments[part]]}
            experiment.update_many(*events, policies=choices, segments=segments[part])
            so_far = slice(part[-1] + 1)
            rows = targets(experiment.report(), rates, trend[so_far].mean(), earned[so_far].mean())
            missed |= np.array(
                [misses(r.anytime_lower, truth, r.anytime_upper) for r, truth in rows]
            )
        covered = [r.lower is not None and not misses(r.lower, truth, r.upper) for r, truth in rows]
        radii = [np.nan if r.lower is None else (r.upper - r.lower) / 2 for r, _ in rows]
        found.append([covered, radii, missed])
    return np.array(found).swapaxes(0, 1)


@pytest.mark.full_only
@pytest.mark.parametrize("chosen_only", [False, True], ids=["all", "chosen"])
@pytest.mark.parametrize("setting", SETTINGS)
def test_final_intervals_cover_and_anytime_ones_hold(setting, chosen_only):
    covered, radii, missed = simulated(SETTINGS[setting], 1000, chosen_only, (0, 1), LOOKS)
    coverage, radius = covered.mean(axis=0), np.nanmedian(radii[:, 0])
    print(
        setting, chosen_only, coverage.round(3), f"radius {radius:.3f}", missed.mean(axis=0).max()
    )
    # The final target of `versus_logged` is a weighted mean, and the truth here is the plain one.
    assert np.delete(coverage, 6).min() >= 0.93
    assert missed.mean(axis=0).max() <= 0.05
    if (setting, chosen_only) == ("usual", False):
        assert radius <= 0.09


@pytest.mark.full_only
@pytest.mark.parametrize("chosen_only", [False, True], ids=["all", "chosen"])
@pytest.mark.parametrize("bounds", [(0, 1), None], ids=["bounded", "unbounded"])
@pytest.mark.parametrize("setting", SETTINGS)
def test_anytime_intervals_hold_under_a_trend(setting, bounds, chosen_only):
    runs, rates = 1000, SETTINGS[setting]
    missed = simulated(rates, runs, chosen_only, bounds, LOOKS, rates.mean() / 2)[2]
    print(setting, bounds, chosen_only, missed.mean(axis=0).round(3))
    assert missed.mean(axis=0).max() <= 0.05


@pytest.mark.full_only
@pytest.mark.parametrize("bounds", [(0, 100), None], ids=["bounded", "unbounded"])
def test_an_arm_that_is_starved_among_big_spenders_is_not_called_behind(bounds):
    runs, found = 1000, []
    for rng in map(rng_for, range(runs)):
        is_big = rng.random(HORIZON) < 0.05
        rewards, chances = (
            (rng.random(HORIZON) < 0.1) * np.where(is_big, 100, 10),
            0.5 + 0.47 * is_big,
        )
        arms, vectors = (rng.random(HORIZON) < chances) * 1, np.c_[1 - chances, chances]
        experiment = Experiment(
            [0, 1], HORIZON, reward_bounds=bounds, contextual=True, segments=True
        )
        named = False
        for part in np.split(np.arange(HORIZON), LOOKS):
            experiment.update_many(arms[part], rewards[part], vectors[part], segments=is_big[part])
            report = experiment.report()
            named |= any(row.comparisons[0].verdict != "undecided" for row in report.segments)
        found.append([report.comparisons[0].verdict != "undecided", named])
    print(bounds, "false verdicts, overall and ever in a segment", np.mean(found, axis=0))
    assert np.mean(found, axis=0).max() <= 0.05


def share_warned(bandit, runs, chosen_only, looks):
    method = {"estimator": "weighted_average", "weights": "constant"} if chosen_only else {}
    warned = []
    for arms, rewards, vectors, _ in runs_of(bandit, runs):
        experiment, codes = Experiment(range(3), HORIZON, **method), set()
        for part in np.split(np.arange(HORIZON), looks):
            experiment.update_many(
                arms[part], rewards[part], logged(arms, vectors, chosen_only)[part]
            )
            codes |= {each.code for each in experiment.report().warnings}
        warned.append("contextual_propensities" in codes)
    print(bandit.means, chosen_only, f"warned {np.mean(warned):.3f}")
    return np.mean(warned)


@pytest.mark.parametrize("chosen_only", [False, True], ids=["all", "chosen"])
@pytest.mark.parametrize("setting", SETTINGS)
def test_an_undeclared_contextual_log_is_noticed(setting, chosen_only, full):
    runs = 1000 if full else 40
    bandit = Bandit.named("contextual", means=SETTINGS[setting].tolist(), batch=50)
    assert share_warned(bandit, runs, chosen_only, 1) >= 0.95


@pytest.mark.parametrize("setting", ["no_signal", "low_signal", "high_signal"])
@pytest.mark.parametrize("chosen_only", [False, True], ids=["all", "chosen"])
@pytest.mark.full_only
def test_the_papers_settings_are_left_alone(setting, chosen_only, full):
    bandit = Bandit.named(setting, batch=1 if full else 5)
    assert share_warned(bandit, 1000 if full else 30, chosen_only, LOOKS) <= 0.01


def test_a_plain_river_policy_is_left_alone_though_its_probabilities_jump():
    policy = FlooredPolicy(river.UCB(1.0), Experiment(range(3), 500), seed=0)
    undeclared = Experiment(range(3), 500)
    for step in range(500):
        pull = policy.pull()
        policy.reward(pull.id, step % 2)
        undeclared.update(pull.arm, step % 2, pull.propensities)
    blocked = [each.report().decision.blocked_by for each in (policy, undeclared)]
    assert blocked == [[], ["contextual_propensities"]]


@pytest.mark.full_only
def test_a_plain_log_of_the_chosen_probability_is_drift_proof():
    runs, found = 1000, []
    bandit = Bandit([0.1] * 3, rewards="bernoulli", batch=50, drift=0.1, trend="rise")
    for arms, rewards, vectors, _ in runs_of(bandit, runs, 20_000):
        experiment = Experiment(range(3), 20_000, estimator="weighted_average", weights="constant")
        experiment.update_many(arms, rewards, logged(arms, vectors, True))
        report = experiment.report()
        named = any(row.verdict != "undecided" for row in report.comparisons)
        found.append([named, any((row.p_value or 1) < 0.025 for row in report.contrasts)])
    compared, contrasted = np.mean(found, axis=0)
    print(f"named different: {compared:.3f}; by the paper's contrasts: {contrasted:.3f}")
    assert compared <= 0.07
