"""`FlooredPolicy.racing`."""

import pickle
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from river import bandit, linear_model

from streaming_ci import Experiment, InvalidDesign
from streaming_ci.river import FlooredPolicy

from .test_river import RATES, play


def racing(**settings):
    experiment = Experiment(list(RATES), 20_000, reward_bounds=(0, 1))
    return FlooredPolicy.racing(experiment, **{"seed": 0} | settings)


def test_it_draws_from_the_experiments_allocation_until_the_best_arm_wins():
    policy, rng = racing(), random.Random(0)
    while policy.report().decision.winner is None:
        wanted = policy.experiment.allocation()
        for _ in range(150):
            pull = policy.pull()
            assert pull.propensities == pytest.approx(wanted)
            policy.reward(pull.id, rng.random() < RATES[pull.arm])
    report = policy.report()
    assert (report.decision.winner, report.warnings) == ("c", [])


def test_it_races_on_rewards_that_come_late_or_never():
    policy, rng, due = racing(reward_window=300, default_reward=0), random.Random(0), {}
    for time in range(4000):
        pull = policy.pull(timestamp=time)
        if rng.random() < RATES[pull.arm]:
            due[time + 100] = pull.id
        if time in due:
            policy.reward(due.pop(time), 1, timestamp=time)
    report = policy.report()
    assert (report.decision.winner, report.counts.late) == ("c", 0)
    assert 0 < report.counts.pending <= 302
    assert pull.propensities["c"] > 0.99


def test_the_race_is_among_the_arms_in_play():
    policy = racing()
    play(policy, 3000)
    assert policy.pull().propensities["c"] > 0.99
    without = policy.pull(available=["a", "b"]).propensities
    assert without["c"] == 0 and sum(without.values()) == pytest.approx(1)
    policy.retire_arm("c")
    assert policy.pull().propensities == without
    policy.add_arm("d")
    assert policy.pull().propensities["d"] > 0.25


def test_without_the_leader_the_next_best_leads():
    experiment, rng = Experiment(list(RATES), 20_000, reward_bounds=(0, 1)), random.Random(0)
    for arm in rng.choices(list(RATES), k=9000):
        experiment.update(arm, rng.random() < RATES[arm], [1 / 3] * 3)
    assert FlooredPolicy.racing(experiment).pull(available=["a", "b"]).propensities["b"] > 0.99


def test_threads_lose_no_pull():
    policy = racing(refresh_every=7)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(play, [policy] * 4, [500] * 4))
    assert (policy.report().step, policy.report().decision.blocked_by) == (2000, [])


@pytest.mark.parametrize(
    "copy",
    [lambda each: FlooredPolicy.from_json(each.to_json()), lambda x: pickle.loads(pickle.dumps(x))],
    ids=["json", "pickle"],
)
def test_a_restored_race_goes_on_as_the_original_does(copy):
    policy = racing()
    play(policy, 400)
    waiting, restored = policy.pull(), copy(policy)
    for each in (policy, restored):
        each.reward(waiting.id, 1)
    for own, other in zip(play(policy, 500), play(restored, 500), strict=True):
        assert (own.arm, own.propensities) == (other.arm, pytest.approx(other.propensities))


def test_a_regressor_narrows_its_comparisons():
    plain, informed = racing(), racing(regressor=linear_model.LinearRegression())
    for step in range(3000):
        plain.reward(plain.pull().id, step % 2)
        informed.reward(informed.pull({"x": step % 2 * 2 - 1}).id, step % 2)
    assert informed.report().comparisons[0].stderr < plain.report().comparisons[0].stderr / 2


def test_what_cannot_race_is_refused():
    with pytest.raises(InvalidDesign, match="the race needs comparisons"):
        FlooredPolicy.racing(Experiment(["a", "b"], 9, estimator="ipw"))
    with pytest.raises(InvalidDesign, match="must be an Experiment"):
        FlooredPolicy.racing(["a", "b"])
    with pytest.raises(InvalidDesign, match="refresh_every"):
        racing(refresh_every=0)
    with pytest.raises(InvalidDesign, match="did not race"):
        FlooredPolicy.from_json(racing().to_json(), bandit.RandomPolicy())
    with pytest.raises(InvalidDesign, match="did not race"):
        FlooredPolicy.from_json(FlooredPolicy(bandit.RandomPolicy(), racing().experiment).to_json())
