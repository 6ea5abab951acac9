"""A policy's anytime interval and cost beside vw-estimators, and the cost of a racing pull."""

import numpy as np
from estimators.bandits import cs
from river import bandit as river_bandit
from river import proba

from streaming_ci import Experiment
from streaming_ci.river import FlooredPolicy
from streaming_ci.simulation import Bandit
from tests.statistics.test_contextual import CANDIDATE, HORIZON, SETTINGS, logged, runs_of

from .measuring import compared, medians, seconds

RUNS = 40
DESIGN = {"floor_decay": 0.5, "reward_bounds": (0, 1), "contextual": True, "policies": ["new"]}


def measure():
    for name, rates in SETTINGS.items():
        bandit, radii = Bandit.named("contextual", means=rates.tolist(), batch=50), []
        for arms, rewards, vectors, segments in runs_of(bandit, RUNS):
            choices, found = CANDIDATE[segments], []
            for chosen_only in (False, True):
                ours = Experiment(range(3), HORIZON, **DESIGN)
                propensities = logged(arms, vectors, chosen_only)
                ours.update_many(arms, rewards, propensities, policies={"new": choices})
                (policy,) = ours.report().policies
                found.append((policy.anytime_lower, policy.anytime_upper))
            theirs = np.c_[propensities, rewards, choices == arms].tolist()
            radii.append(np.diff([*found, _peer(theirs).get()]).ravel() / 2)
        every, chosen, peer = np.median(radii, axis=0)
        work = f"A policy's anytime radius, {name} rates, against `cs.Interval`"
        yield compared(work, every, peer, "", at_most=1)
        yield compared("The same from the chosen arm's probability", chosen, peer, "", at_most=1)

    named = [{"new": each} for each in choices.tolist()]
    logs = vectors.tolist(), propensities.tolist()
    events = [list(zip(arms.tolist(), rewards.tolist(), each, named, strict=True)) for each in logs]
    works = [*(lambda each=each: _one_by_one(each) for each in events), lambda: _peer(theirs)]
    every, chosen, peer = medians(*(lambda w=work: seconds(w) / HORIZON * 1e9 for work in works))
    yield compared(
        "`update` with a policy, against its `add_example`", every, peer, "ns", at_most=0.5
    )
    yield compared("The same from the chosen arm's probability", chosen, peer, "ns", at_most=0.5)

    for size in (3, 16):
        experiment = Experiment(range(size), 10**6, reward_bounds=(0, 1))
        sampler = FlooredPolicy(
            river_bandit.ThompsonSampling(proba.Beta()), experiment, refresh_every=50
        )
        times = medians(_racing(size), lambda each=sampler: _microseconds_a_pull(each))
        work = f"A racing pull and reward, {size} arms, against Thompson's at `refresh_every=50`"
        yield compared(work, *times, "µs")


def _racing(size):
    policy = FlooredPolicy.racing(Experiment(range(size), 10**6, reward_bounds=(0, 1)), seed=0)
    return lambda: _microseconds_a_pull(policy)


def _microseconds_a_pull(policy, pulls=8000):
    def play():
        for step in range(pulls):
            policy.reward(policy.pull().id, step % 10 == 0)

    return seconds(play) / pulls * 1e6


def _peer(events):
    interval = cs.Interval()
    for event in events:
        interval.add_example(*event)
    return interval


def _one_by_one(events):
    experiment = Experiment(range(3), HORIZON, **DESIGN)
    for arm, reward, propensities, policies in events:
        experiment.update(arm, reward, propensities, policies=policies)
    experiment.estimate(0)
