import numpy as np
import pytest
from scipy.stats import norm, uniform

from streaming_ci import (
    AverageDerivative,
    DirectContrast,
    Estimate,
    Experiment,
    InvalidDesign,
    InvalidEvent,
    MixtureValue,
    ScoreAccumulator,
)
from tests import oracles
from tests.support import random_log, rng_for


def numbers(result):
    return pytest.approx((result.estimate, result.stderr, result.lower, result.upper), rel=1e-9)


@pytest.mark.parametrize("weights", ["constant", "two_point"])
def test_an_arms_value_is_a_special_case_of_the_general_form(weights):
    arms, rewards, vectors = log = random_log(rng_for(0), 300)
    ipw, aipw = (Experiment(range(3), 300, estimator=e, weights=weights) for e in ("ipw", "aipw"))
    general = ScoreAccumulator(300, weights=weights)
    mixture = MixtureValue(range(3), 300, shares={1: 1.0}, weights=weights)
    for each in (ipw, aipw):
        each.update_many(*log)
    for arm, reward, vector in zip(arms, rewards, vectors, strict=True):
        gamma = (arm == 1) / vector[1]
        general.update(gamma * reward, 1 / vector[1], representer=gamma)
        mixture.update(arm, reward, vector)
    for found, wanted in ((general, ipw), (mixture, aipw)):
        result = found.estimate()
        assert (result.estimate, result.stderr, result.lower, result.upper) == numbers(
            wanted.estimate(1)
        )
        assert found.done


def test_the_direct_contrast_weights_the_difference_of_scores():
    arms, rewards, vectors = random_log(rng_for(1), 300)
    direct = DirectContrast(range(3), 300, arm=2, baseline=0)
    direct.update_many(arms, rewards, vectors)
    own_weights, scores = oracles.weighted_scores(arms, rewards, vectors, 300)
    started = (own_weights[:, [0, 2]] > 0).all(axis=1)
    weights = started / np.sqrt(1 / vectors[:, 0] + 1 / vectors[:, 2])
    value, variance = oracles.estimates_and_covariance(
        weights[:, None], scores[:, [2]] - scores[:, [0]]
    )
    assert direct.estimate().estimate == pytest.approx(value.item(), rel=1e-9)
    assert direct.estimate().stderr ** 2 == pytest.approx(variance.item(), rel=1e-9)


def test_the_average_derivative_does_not_depend_on_cuts_or_on_an_offset():
    rng = rng_for(2)
    doses = rng.normal(0, 1.5, 100)
    rewards = np.sin(doses) + rng.normal(size=100)
    whole, cut = (AverageDerivative(100, target=norm.pdf, support=(-6, 6)) for _ in "12")
    whole.update_many(doses, rewards, norm(0, 1.5).pdf)
    for dose, reward in zip(doses, rewards, strict=True):
        cut.update(dose, reward + 100, norm(0, 1.5).pdf)
    assert cut.estimate().lower == pytest.approx(whole.estimate().lower, rel=1e-9)


def test_what_means_nothing_is_refused():
    accumulator = ScoreAccumulator(10, weights="two_point")
    for event, cause in [((1, 0.5), "below 1"), ((1, 0), "positive"), ((np.nan, 2), "NaN")]:
        with pytest.raises(InvalidEvent, match=cause):
            accumulator.update(*event)
    assert (accumulator.step, accumulator.estimate()) == (0, Estimate())
    with pytest.raises(InvalidDesign, match="sum to 1"):
        MixtureValue(["a", "b"], 10, shares={"a": 0.5})
    with pytest.raises(InvalidDesign, match="two different arms"):
        DirectContrast(["a", "b"], 10, arm="a", baseline="a")
    with pytest.raises(InvalidDesign, match="fall to zero"):
        AverageDerivative(10, target=uniform.pdf, support=(0, 1))
    with pytest.raises(InvalidEvent, match="density must be positive"):
        AverageDerivative(10, target=norm.pdf, support=(-6, 6)).update(0.5, 1, uniform.pdf)


@pytest.mark.parametrize(
    ("target", "event"),
    [
        (ScoreAccumulator(12), lambda step: (step, 2.0)),
        (DirectContrast([0, 1], 12, arm=1, baseline=0), lambda step: (step % 2, step, [0.5, 0.5])),
        (MixtureValue([0, 1], 12, shares={0: 1.0}), lambda step: (step % 2, step, [0.5, 0.5])),
        (
            AverageDerivative(12, target=norm(0, 1).pdf, support=(-6, 6)),
            lambda step: (step / 10, step % 3, norm(0, 2).pdf),
        ),
    ],
    ids=["score", "contrast", "mixture", "derivative"],
)
def test_events_after_the_horizon_change_nothing(target, event):
    for step in range(12):
        target.update(*event(step))
    final = target.estimate()
    target.update(*event(12))
    assert final.estimate is not None
    assert (target.step, target.estimate()) == (12, final)


def test_no_events_are_no_error():
    value = ScoreAccumulator(12)
    value.update_many([], [])
    assert value.step == 0
