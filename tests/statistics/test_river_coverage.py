import random

import pytest
from river import bandit, proba

from streaming_ci import Experiment
from streaming_ci.river import FlooredPolicy

RATES = (0.10, 0.12, 0.15)


@pytest.mark.full_only
def test_rivers_thompson_sampling_is_covered():
    runs, covered = 2000, 0
    for seed in range(runs):
        experiment, rng = Experiment(range(3), 1000, level=0.9), random.Random(seed)
        sampler = bandit.ThompsonSampling(proba.Beta(), seed=runs + seed)
        policy = FlooredPolicy(sampler, experiment, seed=seed, refresh_every=1)
        while not experiment.done:
            pull = policy.pull()
            policy.reward(pull.id, rng.random() < RATES[pull.arm])
        result = experiment.contrast(2, 0)
        covered += result.lower is not None and result.lower <= 0.05 <= result.upper
    print("river coverage", covered / runs)
    assert 0.88 <= covered / runs <= 0.95
