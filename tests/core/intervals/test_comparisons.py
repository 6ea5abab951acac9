"""Comparisons against a separate implementation, and against their definition."""

import json

import numpy as np
import pytest
from scipy import stats

from streaming_ci import Comparison, Experiment, InvalidDesign
from streaming_ci._intervals.boundaries import gamma_exponential_bound
from tests import oracles
from tests.support import DATA, REAL, needs_real_data, random_log, read_log, rng_for, seeds

LOGS = [DATA / f"{name}_signal.csv" for name in ("no", "low", "high")]
LOGS.append(pytest.param(REAL / "farmer_calls.csv", marks=needs_real_data))


def fed(log, horizon=None, **settings):
    experiment = Experiment(range(log[2].shape[1]), horizon or len(log[0]), **settings)
    experiment.update_many(*log)
    return experiment


def revenue(seed, length=3000):
    arms, clicks, vectors = random_log(rng := rng_for(seed), length, binary=True)
    return arms, clicks * rng.lognormal(0.1 * arms), vectors


@seeds(3)
@pytest.mark.parametrize("path", LOGS, ids=lambda path: path.stem)
def test_the_reference_values_through_any_cuts_and_restores(path, seed):
    answers = json.loads((path.parent / "comparisons.json").read_text())[path.name]
    (labels, *columns), rng, horizon = read_log(path), rng_for(seed), answers["horizon"]
    experiment = Experiment(labels, horizon, baseline=answers["baseline"])
    for form, end in (("at_half_horizon", horizon // 2), ("final", horizon)):
        for cut in [*np.sort(rng.integers(experiment.step, end, 8 * seed)), end]:
            part = [column[experiment.step : cut] for column in columns]
            if seed and rng.random() < 0.5:
                for event in zip(*part, strict=True):
                    experiment.update(*event)
            else:
                experiment.update_many(*part)
            experiment = Experiment.from_json(experiment.to_json()) if seed else experiment
        rows = experiment.report().to_dict()["comparisons"]
        assert [row["arm"] for row in rows] == list(answers[form])
        for row in rows:
            row["anytime_centre"] = (row["anytime_lower"] + row["anytime_upper"]) / 2
            wanted = answers[form][row["arm"]]
            assert {key: row[key] for key in wanted} == pytest.approx(wanted, rel=1e-9, abs=0)
            assert (row["p_value"] is None) == (form != "final")


@pytest.mark.parametrize("predicted", [False, True])
def test_gaps_predictions_and_the_bounded_sequence_follow_the_definition(predicted):
    arms, rewards, vectors = random_log(rng := rng_for(0), 4000, binary=True, concentration=5)
    vectors[(np.arange(4000) % 7 == 0) & (arms != 1), 1] = 0
    vectors /= vectors.sum(axis=1, keepdims=True)
    rewards = 2 + 3 * rewards
    predictions = rng.normal(3, 1, (4000, 3)) if predicted else None  # some out of bounds
    experiment = Experiment(range(3), 5000, reward_bounds=(2, 5))
    experiment.update_many(arms, rewards, vectors, predictions=predictions)
    wanted = oracles.comparison(arms, rewards, vectors, 5000, 1, 2, predictions, (2, 5))
    radius = gamma_exponential_bound(wanted["squares"], 0.025, v_opt=9 * 5000 / 3 / 320, c=3)
    ends = wanted["centre"] + np.array([-1, 1]) * radius / wanted["overlap"]
    found = experiment.compare(1, 2)
    assert (found.estimate, found.stderr) == pytest.approx((wanted["estimate"], wanted["stderr"]))
    assert (found.anytime_lower, found.anytime_upper) == pytest.approx(tuple(ends))
    assert found.lift == pytest.approx(wanted["lift"])


@seeds(4)
def test_the_other_way_round_is_the_mirror_image(seed):
    experiment = fed(revenue(seed))
    one, other = experiment.compare(2, 1), experiment.compare(1, 2)
    assert (one.lower, one.anytime_upper) == pytest.approx((-other.upper, -other.anytime_lower))
    assert one.p_value == pytest.approx(other.p_value)
    assert (1 + one.lift_lower) * (1 + other.lift_upper) == pytest.approx(1)
    assert one.lift_lower < one.lift < one.lift_upper


@seeds(4)
def test_at_the_p_value_the_interval_and_the_lifts_both_touch_zero(seed):
    log = revenue(seed)
    touching = fed(log, level=1 - fed(log).compare(2).p_value).compare(2)
    assert min(abs(touching.lower), abs(touching.upper)) < 1e-9
    assert min(abs(touching.lift_lower), abs(touching.lift_upper)) < 1e-8


def test_lift_is_absent_unless_the_baseline_is_clearly_positive():
    arms, rewards, vectors = random_log(rng_for(0), 500)  # the first arm's mean is 0
    assert fed((arms, rewards, vectors)).compare(1).lift is None
    assert fed((arms, rewards - 5, vectors)).compare(1).lift_upper is None
    assert fed((arms, rewards + 5, vectors)).compare(1).lift == pytest.approx(0.06, abs=0.06)


def test_rounded_propensities_keep_the_weights_real_at_a_long_horizon():
    experiment = Experiment(range(2), 10**9)
    experiment.update_many([0, 1] * 50, np.arange(100) % 3, [[0.5, 0.501]] * 100)
    assert abs(experiment.compare(1).estimate) < 1


def test_what_cannot_be_compared_says_why():
    assert Experiment(["a", "b"], 10).compare("b") == Comparison(arm="b", baseline="a")
    with pytest.raises(InvalidDesign, match="default estimator"):
        Experiment(["a", "b"], 10, estimator="ipw").compare("b")
    with pytest.raises(InvalidDesign, match="only with the baseline"):
        Experiment(range(17), 10).compare(1, 2)
    assert fed(random_log(rng_for(0), 500, 16)).compare(15, 14).estimate is not None


def test_lopsided_rewards_widen_the_arms_and_contrasts_and_others_do_not():
    arms, rewards, vectors = log = revenue(0, 600)
    auto, student = (
        fed(log, estimator="sample_mean", interval=each) for each in ("auto", "student")
    )
    shares = (rewards - rewards.min()) / np.ptp(rewards)
    spread = sum(np.var(shares[arms == arm]) * sum(arms == arm) for arm in range(3)) / (600 - 3)
    for arm in range(3):
        trials = sum(arms == arm) * shares.mean() * (1 - shares.mean()) / spread
        q, pull = shares[arms == arm].mean(), stats.norm.ppf(0.975) ** 2 / trials
        lower, upper = np.sort(np.roots([1 + pull, -2 * q - pull, q * q])) * np.ptp(rewards)
        found, own = auto.estimate(arm), student.estimate(arm)
        assert (found.lower, found.upper) == pytest.approx(
            (min(lower, own.lower), max(upper, own.upper))
        )
    assert auto.report().arms != student.report().arms
    assert auto.contrast(1).p_value >= student.contrast(1).p_value

    even = arms, rng_for(0).random(600), vectors
    assert fed(even).report().arms == fed(even, interval="student").report().arms


def test_under_drift_only_the_comparison_holds_at_every_look_and_anytime_says_so():
    """The arms are equal, and traffic moves to the second just as the rate rises."""
    rng, is_late = rng_for(0), np.arange(20_000) >= 10_000
    shares = np.where(is_late, 0.9, 0.1)
    arms, clicks = rng.random(20_000) < shares, rng.random(20_000) < np.where(is_late, 0.3, 0.1)
    log = arms * 1, clicks, np.c_[1 - shares, shares]
    experiment = fed(log, 40_000, reward_bounds=(0, 1))
    compared = experiment.compare(1, 0)
    assert compared.anytime_lower < 0 < compared.anytime_upper < experiment.anytime(1, 0).lower
    claim = " ".join(Experiment.anytime.__doc__.split())
    assert "at every look only while the arms' means do not drift" in claim
