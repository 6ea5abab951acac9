"""Coverage of the targets in the general form, and of intervals with the user's predictions."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from streaming_ci import AverageDerivative, DirectContrast, Experiment, MixtureValue
from streaming_ci.simulation import Bandit
from tests.support import rng_for

HORIZON = 1000


@pytest.fixture(scope="module")
def runs(full):
    return 4000 if full else 1000


@pytest.fixture(scope="module")
def logs(runs):
    pieces = Bandit.named("low_signal", batch=10).simulate(HORIZON, runs=runs, seed=1)
    columns = (np.concatenate(parts, axis=1) for parts in zip(*pieces, strict=True))
    return list(zip(*columns, strict=True))


def assert_covers(name, results, truth):
    """Within 0.025 of 0.9, give or take three standard errors."""
    share = np.mean(
        [each.lower is not None and each.lower <= truth <= each.upper for each in results]
    )
    radius = np.mean([(each.upper - each.lower) / 2 for each in results if each.lower is not None])
    print(f"{name}: coverage {share:.3f}, radius {radius:.3f}")
    assert abs(share - 0.9) < 0.025 + 3 * math.sqrt(0.09 / len(results))
    return radius


@pytest.mark.parametrize(
    ("target", "settings", "truth"),
    [
        (DirectContrast, {"arm": 2, "baseline": 0}, 0.2),
        (MixtureValue, {"shares": {0: 0.2, 1: 0.3, 2: 0.5}}, 1.03),
    ],
)
def test_a_combination_of_arms_covers(logs, target, settings, truth):
    results = []
    for log in logs:
        accumulator = target(range(3), HORIZON, level=0.9, **settings)
        accumulator.update_many(*log)
        results.append(accumulator.estimate())
    assert_covers(target.__name__, results, truth)


@pytest.mark.full_only
def test_the_average_derivative_covers_while_doses_chase_the_best_reward(runs):
    def normal(centre, spread):
        return lambda dose: norm._pdf((dose - centre) / spread) / spread

    rng, results = rng_for(0), []
    for _ in range(runs):
        slope = AverageDerivative(HORIZON, target=normal(0, 0.5), support=(-3, 3), level=0.9)
        centre = 0.0
        for _ in range(10):
            doses = rng.normal(centre, 1.0, HORIZON // 10)
            rewards = np.sin(doses) + rng.normal(size=len(doses))
            slope.update_many(doses, rewards, normal(centre, 1.0))
            centre = (centre + np.clip(doses[rewards.argmax()], -1, 1)) / 2
        results.append(slope.estimate())
    assert_covers("AverageDerivative", results, math.exp(-(0.5**2) / 2))  # E cos(W)


@pytest.mark.parametrize("slopes", [(2, 2, 2), (2, 0, -2)], ids=["equal", "opposite"])
@pytest.mark.full_only
def test_a_good_covariate_narrows_a_contrast_that_still_covers(logs, slopes):
    rng, plain, informed = rng_for(0), [], []
    for arms, rewards, vectors in logs:
        effects = rng.normal(size=(HORIZON, 1)) * slopes
        rewards = rewards + effects[np.arange(HORIZON), arms]
        for results, predictions in ((plain, None), (informed, 1 + effects)):
            experiment = Experiment(range(3), HORIZON, level=0.9)
            experiment.update_many(arms, rewards, vectors, predictions=predictions)
            results.append(experiment.contrast(2, 0))
    assert assert_covers(f"{slopes} with", informed, 0.2) < 0.6 * assert_covers(
        "without", plain, 0.2
    )
