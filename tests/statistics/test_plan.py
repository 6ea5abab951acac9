"""A plan's figures, against `Experiment` itself on events that the planner has not seen."""

import math

import numpy as np
import pytest

from streaming_ci import Experiment, InvalidDesign
from streaming_ci.simulation import Bandit, plan
from tests.support import rng_for

CASES = [
    ("bernoulli", (0.1, 0.1, 0.13), 0.15, 0.8),
    ("revenue", (0.05, 0.08), 0.0, 0.9),
    ("bernoulli", (0.3, 0.3, 0.2), 0.3, 0.8),  # lower is better
    ("bernoulli", (0.1, 0.1, 0.13), 0.3, 0.8),
    ("bernoulli", (0.1, 0.1, 0.13), 0.0, 0.5),
    ("bernoulli", (0.1, 0.2), 0.5, 0.8),
    ("bernoulli", (0.2, 0.5), 0.7, 0.6),
    ("bernoulli", (*[0.1] * 7, 0.16), 0.15, 0.8),
    ("revenue", (0.05, 0.05, 0.08), 0.15, 0.8),
    ("normal", (0, 0, 0.2), 0.3, 0.9),
    ("bernoulli", (0.1, 0.1, 0.13), "race", 0.8),
    ("bernoulli", (*[0.1] * 5, 0.14), "race", 0.9),
    ("revenue", (0.05, 0.05, 0.08), "race", 0.8),
]


@pytest.mark.full_only
@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_planned_horizon_gives_its_power(case):
    rewards, means, floor_decay, power = case
    runs, effect = 1000, abs(means[-1] - means[0])
    turned, baseline = means[-1] < means[0], means[0]
    goal = "minimize" if turned else "maximize"
    if rewards != "bernoulli":
        past = Bandit([baseline] * 2, rewards=rewards, batch=10**6).simulate(200_000, seed=5)
        baseline = np.concatenate([log.rewards[0] for log in past])
    races, settings = floor_decay == "race", {"arms": len(means), "power": power, "goal": goal}
    (planned,) = plan(
        baseline, effect, floor_decays=[] if races else [floor_decay], race=races, **settings
    )
    floor_decay = planned.floor_decay

    # The bandit seeks high rewards, so where lower is better it runs on their complements.
    sought = [1 - mean if turned else mean for mean in means]
    bandit = Bandit(
        sought,
        rewards=rewards,
        policy=planned.policy,
        floor_decay=floor_decay,
        batch=200 if races else 50,
    )
    design = {"floor_decay": floor_decay, "goal": goal, "reward_bounds": bandit.reward_bounds}
    experiments = [Experiment(range(len(means)), planned.horizon, **design) for _ in range(runs)]
    for log in bandit.simulate(planned.horizon, runs=runs, seed=1):
        for experiment, arms, earned, vectors in zip(experiments, *log, strict=True):
            experiment.update_many(arms, 1 - earned if turned else earned, vectors)
    reports = [each.report() for each in experiments]
    won = np.mean([each.decision.winner == str(len(means) - 1) for each in reports])
    given_up = effect * np.mean([each.step - each.arms[-1].pulls for each in reports])
    print(case, planned, f"won {won:.3f}, given up {given_up:.0f}")
    assert abs(won - power) <= 0.05
    assert planned.reward_given_up == pytest.approx(given_up, rel=0.15)


@pytest.mark.full_only
def test_the_early_stops_are_those_of_the_anytime_rule():
    (planned,) = plan(0.2, 0.1, power=0.95, floor_decays=[0.15])
    bandit = Bandit([0.2, 0.3], rewards="bernoulli", floor_decay=0.15, batch=50)
    (log,), stops = bandit.simulate(planned.horizon, runs=300, seed=1), []
    for events in zip(*log, strict=True):
        experiment = Experiment(range(2), planned.horizon, floor_decay=0.15, reward_bounds=(0, 1))
        for start in range(0, planned.horizon - 50, 50):
            experiment.update_many(*(column[start : start + 50] for column in events))
            if experiment.compare(1).verdict == "ahead":
                stops.append(experiment.step)
                break
    assert planned.stops_early == pytest.approx(len(stops) / 300, abs=0.09)
    assert planned.usual_stop == pytest.approx(np.median(stops), rel=0.15)


@pytest.mark.parametrize(
    ("baseline", "effect", "settings", "cause"),
    [
        (31.5, 1, {}, "give a sample"),
        (0.1, 0.2, {"goal": "minimize"}, "between 0 and 1"),
        (0.1, -0.01, {}, "goal says which way"),
        (0.1, 0.01, {"arms": 17}, "from 2 to 16"),
        (0.1, 0.01, {"power": 80}, "power must be"),
        (0.1, 0.01, {"floor_decays": [1]}, "floor_decay"),
        (0.1, 0.01, {"floor_decays": 0.5}, "a list of numbers"),
        ([0, 0, 0, 8] * 10, 3, {"goal": "minimize"}, "smaller effect"),
        ([1, 2, 3], 1, {}, "30 rewards or more"),
        ([*rng_for(0).random(50), math.nan], 1, {}, "NaN"),
    ],
)
def test_a_bad_plan_is_refused_by_name(baseline, effect, settings, cause):
    with pytest.raises(InvalidDesign, match=cause):
        plan(baseline, effect, **settings)
