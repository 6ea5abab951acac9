"""Agreement with numbers from other implementations."""

import json

import numpy as np
import pytest
from scipy import stats

from streaming_ci import Experiment
from streaming_ci._intervals.boundaries import gamma_exponential_bound
from tests import oracles
from tests.support import (
    DATA,
    REAL,
    assert_has_values,
    expected,
    needs_real_data,
    random_log,
    read_log,
    rng_for,
)

LOGS = [DATA / f"{name}_signal.csv" for name in ("no", "low", "high")]
LOGS.append(pytest.param(REAL / "farmer_calls.csv", marks=needs_real_data))


@pytest.mark.parametrize("path", LOGS, ids=lambda path: path.stem)
@pytest.mark.parametrize("form", ["published", "published_at_half_horizon", "default"])
def test_every_method_gives_the_reference_values(path, form):
    answers = expected(path.parent)[path.name]
    labels, *columns = read_log(path)
    length = answers["horizon"] // (2 if "half" in form else 1)
    assert answers[form]
    for key, wanted in answers[form].items():
        estimator, weights = key.split("/")
        tuning = {"ridge": 20} if weights == "ridge=20" else {"weights": weights}
        prior = None if form == "default" else 0
        experiment = Experiment(
            labels, answers["horizon"], estimator=estimator, prior_mean=prior, **tuning
        )
        experiment.update_many(*(column[:length] for column in columns))
        assert_has_values(experiment.report().to_dict(), wanted)


@pytest.mark.parametrize("case", json.loads((DATA / "gamma_exponential_bounds.json").read_text()))
def test_the_gamma_exponential_boundary_matches_confseq(case):
    assert case["alpha"] == case["alpha_opt"]
    bound = gamma_exponential_bound(case["v"], case["alpha"], v_opt=case["v_opt"], c=case["c"])
    assert bound == pytest.approx(case["bound"], abs=1e-6)


def test_the_boundary_nears_the_normal_mixture_for_a_huge_variance():
    v, alpha, v_opt = 1e15, 0.025, 1e8
    rho = v_opt / (2 * np.log(20) + np.log(1 + 2 * np.log(20)))
    one_sided_normal = np.sqrt((v + rho) * 2 * np.log(np.sqrt((v + rho) / rho) / (2 * alpha)))
    bound = gamma_exponential_bound(v, alpha, v_opt=v_opt, c=1)
    assert bound == pytest.approx(one_sided_normal, rel=1e-4)


@pytest.mark.parametrize("kind", ["ipw", "predictions"])
def test_correlated_scores_use_the_cross_moments(kind):
    rng = rng_for(1)
    arms, rewards, vectors = random_log(rng, 300)
    predictions = rng.normal(size=(300, 1)) * [1, -1, 2] if kind == "predictions" else None
    experiment = Experiment(range(3), 300, estimator="ipw" if kind == "ipw" else "aipw")
    for part in np.array_split(np.arange(300), 7):
        some = None if predictions is None else predictions[part]
        experiment.update_many(arms[part], rewards[part] + 2, vectors[part], predictions=some)
    values, covariance = oracles.estimates_and_covariance(
        *oracles.weighted_scores(
            arms, rewards + 2, vectors, 300, predictions=predictions, ipw=kind == "ipw"
        )
    )
    contrast = experiment.contrast(2, 0)
    assert contrast.estimate == pytest.approx(values[2] - values[0], rel=1e-9)
    variance = covariance[2, 2] + covariance[0, 0] - 2 * covariance[2, 0]
    assert contrast.stderr**2 == pytest.approx(variance, rel=1e-9)
    assert experiment.report().interval == "student"


def test_a_users_rate_and_zero_propensities_follow_the_definition():
    def rate(t, horizon, e):
        return 1.0 if t == horizon else min((1 + e) / (horizon - t + 1), 0.9)

    arms, rewards, vectors = random_log(rng_for(2), 200)
    closed = (np.arange(200) % 5 == 0) & (arms != 0)
    vectors[closed, 0] = 0
    vectors /= vectors.sum(axis=1, keepdims=True)
    for weights in (rate, None):
        experiment = Experiment(range(3), 200, weights=weights)
        for event in zip(arms, rewards, vectors, strict=True):
            experiment.update(*event)
        values, covariance = oracles.estimates_and_covariance(
            *oracles.weighted_scores(arms, rewards, vectors, 200, rate=weights)
        )
        assert experiment.estimate(0).estimate == pytest.approx(values[0], rel=1e-9)
        assert experiment.estimate(0).stderr ** 2 == pytest.approx(covariance[0, 0], rel=1e-9)


def test_sample_means_get_the_textbook_wilson_interval():
    arms, rewards, vectors = random_log(rng_for(3), 200, binary=True)
    experiment = Experiment(range(3), 200, estimator="sample_mean")
    experiment.update_many(arms, rewards, vectors)
    own = rewards[arms == 1]
    textbook = stats.binomtest(int(own.sum()), len(own)).proportion_ci(method="wilson")
    result = experiment.estimate(1)
    assert (result.lower, result.upper) == pytest.approx(tuple(textbook))


@pytest.mark.parametrize("interval", ["wilson", "student", "normal"])
def test_the_p_value_is_the_level_at_which_the_interval_touches_zero(interval):
    log = random_log(rng_for(4), 400, binary=True)

    def contrast(level):
        experiment = Experiment(range(3), 400, interval=interval, level=level)
        experiment.update_many(*log)
        return experiment.contrast(2, 0)

    touching = contrast(1 - contrast(0.95).p_value)
    assert min(abs(touching.lower), abs(touching.upper)) < 1e-9


def test_the_bounded_sequence_follows_its_definition():
    arms, rewards, vectors = random_log(rng_for(5), 3000, binary=True)
    rewards = 2 + 3 * rewards
    experiment = Experiment(range(3), 10_000, reward_bounds=(2, 5), level=0.9)
    experiment.update_many(arms, rewards, vectors)

    def interval(arm, alpha):
        own = rewards[arms == arm]
        forecasts = np.r_[3.5, own.cumsum()[:-1] / np.arange(1, len(own))]
        v_opt = 9 / 4 * (1 + (10_000**0.3 - 1) / 0.3) / 3
        bound = gamma_exponential_bound(((own - forecasts) ** 2).sum(), alpha / 2, v_opt=v_opt, c=3)
        return own.mean() - bound / len(own), own.mean() + bound / len(own)

    single, difference = experiment.anytime(1), experiment.anytime(1, 0)
    assert (single.lower, single.upper) == pytest.approx(interval(1, 0.1))
    (low, high), (base_low, base_high) = interval(1, 0.05), interval(0, 0.05)
    assert (difference.lower, difference.upper) == pytest.approx((low - base_high, high - base_low))
