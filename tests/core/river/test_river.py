import pickle
import random
import threading
import time
import warnings

import numpy as np
import pytest
from river import bandit, linear_model, proba

from streaming_ci import Experiment, InvalidDesign, InvalidEvent
from streaming_ci.river import FlooredPolicy
from tests.support import rng_for

RATES = {"a": 0.2, "b": 0.3, "c": 0.5}
POLICIES = {
    "thompson": lambda: bandit.ThompsonSampling(proba.Beta(), seed=1),
    "thompson with burn-in": lambda: bandit.ThompsonSampling(proba.Gaussian(), burn_in=20, seed=1),
    "epsilon-greedy": lambda: bandit.EpsilonGreedy(0.3, decay=0.001, burn_in=5, seed=1),
    "ucb": lambda: bandit.UCB(0.5, seed=1),
    "bayes ucb": lambda: bandit.BayesUCB(seed=1),
    "exp3": lambda: bandit.Exp3(0.1, seed=1),
    "random": lambda: bandit.RandomPolicy(seed=1),
}


def wrapped(name="thompson", horizon=3000, **settings):
    experiment = Experiment(list(RATES), horizon)
    return FlooredPolicy(POLICIES[name](), experiment, **{"seed": 0} | settings), experiment


def play(policy, steps):
    rng, pulls = random.Random(0), []
    for _ in range(steps):
        pulls.append(policy.pull())
        policy.reward(pulls[-1].id, rng.random() < RATES[pulls[-1].arm])
    return pulls


@pytest.mark.parametrize("name", POLICIES)
def test_pull_frequencies_match_the_logged_propensities(name):
    policy, experiment = wrapped(name)
    pulls = play(policy, 3000)
    logged = np.array([list(pull.propensities.values()) for pull in pulls])
    pulled = np.array([[pull.arm == arm for arm in RATES] for pull in pulls])
    assert logged.sum(axis=1) == pytest.approx(1)
    assert (logged.min(axis=1) >= np.arange(1, 3001) ** -0.7 / 3 * (1 - 1e-12)).all()
    for low, high in ((0, 0.05), (0.05, 0.5), (0.5, 1), (0, 1)):
        chosen = (logged > low) & (logged <= high)
        gap = ((pulled - logged) * chosen).sum(axis=0)
        assert (gap**2 <= 16 * (logged * (1 - logged) * chosen).sum(axis=0)).all()
    assert experiment.done
    assert name == "random" or pulled[:, 2].mean() > 0.5


def test_epsilon_greedy_gets_its_exact_probabilities():
    experiment = Experiment(list(RATES), 10_000)
    policy = FlooredPolicy(bandit.EpsilonGreedy(0.3, seed=1), experiment, seed=0)
    assert list(play(policy, 2000)[-1].propensities.values()) == pytest.approx([0.1, 0.1, 0.8])


def test_seeds_repeat_a_run_and_a_vector_lasts_as_long_as_asked():
    one, two = ([pull[1:] for pull in play(wrapped(refresh_every=10)[0], 100)] for _ in "12")
    assert one == two
    assert len({tuple(vector.values()) for _, vector in one}) == 10


def test_the_policy_learns_at_once_and_the_experiment_in_order():
    learner, experiment = POLICIES["thompson"](), Experiment(list(RATES), 200)
    policy = FlooredPolicy(learner, experiment, seed=0)
    pulls, rewards = [policy.pull() for _ in range(200)], rng_for(0).integers(0, 2, 200)
    for pull, reward in reversed(list(zip(pulls, rewards, strict=True))):
        assert experiment.step == 0
        policy.reward(pull.id, reward)
        assert sum(learner._counts.values()) == 200 - pulls.index(pull)
    direct = Experiment(list(RATES), 200)
    direct.update_many([pull.arm for pull in pulls], rewards, [pull.propensities for pull in pulls])
    assert experiment.report() == direct.report()
    policy.reward(pulls[0].id, 1)
    policy.reward("nobody", 1)
    assert (policy.report().counts.duplicate, policy.report().counts.unmatched) == (1, 1)


def test_a_missing_reward_takes_the_default_and_the_policy_learns_it():
    learner, experiment = POLICIES["thompson"](), Experiment(list(RATES), 10)
    policy = FlooredPolicy(learner, experiment, reward_window="20ms", default_reward=0)
    pull = policy.pull()
    time.sleep(0.05)
    assert policy.report().counts.defaulted == 1
    assert learner._rewards[pull.arm].beta == 2


def test_threads_lose_no_pull():
    policy, experiment = wrapped(horizon=4000, refresh_every=20)
    threads = [threading.Thread(target=play, args=(policy, 500)) for _ in range(8)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert experiment.done
    assert not any(policy.report().to_dict()["counts"].values())


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (bandit.BayesUCB(burn_in=5), "burn_in"),
        (bandit.RandomPolicy(burn_in=5), "burn_in"),
        (bandit.ThompsonSampling(), "proba.Beta"),
        (bandit.LinUCBDisjoint(), "contextual"),
        ("thompson", "river.bandit"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_river_cannot_run_is_refused(policy, cause):
    with pytest.raises(InvalidDesign, match=cause):
        FlooredPolicy(policy, Experiment(list(RATES), 10))


def test_when_a_policy_fails_the_last_vector_stays():
    class Tiring(bandit.RandomPolicy):
        def pull(self, arms):
            return super().pull(arms if self._n < 3000 else [])

    experiment = Experiment(["a", "b"], 6000)
    policy = FlooredPolicy(Tiring(), experiment, seed=0, draws=4)
    vectors = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(6000):
            pull = policy.pull()
            policy.reward(pull.id, pull.arm == "b")
            vectors.append(pull.propensities)
    assert len(caught) == 1
    assert "last probabilities stay in use" in str(caught[0].message)
    assert vectors[-1] == vectors[-1000]
    assert experiment.done


@pytest.mark.parametrize("delay", [0, 100])
def test_a_regressor_narrows_the_interval_wherever_rewards_are_centred(delay):
    def stderr(offset, regressor):
        policy, experiment = wrapped("random", 2000, regressor=regressor)
        rng, waiting = rng_for(0), []
        for step, (x, noise) in enumerate(rng.normal(size=(2000, 2)).tolist()):
            pull = policy.pull(regressor and {"x": x})
            waiting.append((pull.id, offset + 3 * x + noise))
            while len(waiting) > (delay if step < 1999 else 0):
                policy.reward(*waiting.pop())
        return experiment.contrast("c", "a").stderr

    informed = stderr(0, linear_model.LinearRegression())
    assert informed < 0.65 * stderr(0, None)
    assert stderr(100, linear_model.LinearRegression()) == pytest.approx(informed, rel=1e-6)
    with pytest.raises(InvalidEvent, match="features"):
        wrapped(regressor=linear_model.LinearRegression())[0].pull()


def choices(pulls):
    return [pull[1:] for pull in pulls]


@pytest.mark.parametrize("name", POLICIES)
def test_the_wrappers_seed_alone_makes_a_run_repeatable(name):
    def run(seed):
        unseeded = POLICIES[name]().clone({"seed": None})
        return choices(play(FlooredPolicy(unseeded, Experiment(list(RATES), 200), seed=seed), 200))

    assert run(1) == run(1) != run(2)


@pytest.mark.parametrize("way", ["pickle", "json"])
def test_a_restored_policy_goes_on_as_the_original_does(way):
    policy, _ = wrapped(reward_window="1h", default_reward=0, refresh_every=7)
    play(policy, 100)
    policy.retire_arm("b")
    pending = [policy.pull() for _ in range(5)]
    restored = pickle.loads(pickle.dumps(policy))
    if way == "json":
        restored = FlooredPolicy.from_json(policy.to_json(), restored._policy)
    runs = []
    for each in (policy, restored):
        assert each.report().counts.pending == 5
        for pull in pending:
            each.reward(pull.id, 1)
        runs.append(play(each, 100))
    assert (choices(runs[0]), policy.report()) == (choices(runs[1]), restored.report())
    assert restored.experiment.step == 205
    # Pulls that were made after the save, and logged, must not lend their ids to new ones.
    assert not {pull.id for pull in runs[0]} & {pull.id for pull in runs[1]}


def test_a_policy_with_a_regressor_and_metrics_takes_a_new_arm_and_a_restart():
    experiment = Experiment(["a", "b"], 100, metrics={"cost": {}, "click": {}}, primary="click")
    policy = FlooredPolicy(
        POLICIES["thompson"](), experiment, regressor=linear_model.LinearRegression()
    )
    pulls = [policy.pull({"x": 1.0}) for _ in range(10)]
    policy.add_arm("c")
    pulls += [policy.pull({"x": 1.0}) for _ in range(30)]
    with pytest.raises(InvalidDesign, match="pass regressor="):
        FlooredPolicy.from_json(policy.to_json(), POLICIES["thompson"]())
    policy = pickle.loads(pickle.dumps(policy))
    for pull in pulls:
        policy.reward(pull.id, {"cost": 7.5, "click": 1})
    cost, click = policy.report().metrics
    assert [row.sample_mean for row in cost.arms + click.arms] == [7.5] * 3 + [1] * 3


@pytest.mark.parametrize("name", POLICIES)
def test_arms_are_added_retired_and_masked(name):
    policy = FlooredPolicy(POLICIES[name](), Experiment(["a", "b"], 3000), seed=0)

    def in_play(pulls):
        return {arm for pull in pulls for arm, chance in pull.propensities.items() if chance}

    assert in_play(play(policy, 300)) == {"a", "b"}
    policy.add_arm("c")
    assert in_play(play(policy, 300)) == {"a", "b", "c"}
    policy.retire_arm("a")
    assert in_play(play(policy, 300)) == {"b", "c"}
    masked = policy.pull(available=["a", "b"])
    assert (masked.arm, masked.propensities) == ("b", {"a": 0, "b": 1, "c": 0})
    policy.reward(masked.id, 0)
    with pytest.raises(InvalidEvent, match="no arm is available"):
        policy.pull(available=["a"])
    policy.add_arm("a")
    assert in_play(play(policy, 300)) == {"a", "b", "c"}
    assert (policy.report().step, policy.report().decision.blocked_by) == (1201, [])


def test_linucb_learns_who_likes_what_through_a_restart_and_logs_its_true_probabilities():
    experiment = Experiment(list(RATES), 1500, floor_decay=0.3, contextual=True, segments=True)
    policy, rng, right = FlooredPolicy(bandit.LinUCBDisjoint(), experiment, seed=0), rng_for(0), []
    for step in range(1500):
        liked = str(rng.choice(["a", "c"]))
        pull = policy.pull({liked: 1.0}, segment=liked)
        if step == 700:
            policy = FlooredPolicy.from_json(policy.to_json(), policy._policy)
        policy.reward(pull.id, rng.random() < (0.8 if pull.arm == liked else 0.1))
        right.append(pull.propensities[liked])
    assert np.mean(right[-500:]) > 0.85
    assert policy._policy._n == 1500
    assert [each.comparisons[1].verdict for each in policy.report().segments] == ["behind", "ahead"]
    assert policy.report().decision.blocked_by == []
    with pytest.raises(InvalidEvent, match="give features on every pull"):
        policy.pull()


@pytest.mark.parametrize("scale", [1, 10**6])
def test_exp3_goes_on_learning_where_its_weights_would_overflow(scale):
    policy = FlooredPolicy(bandit.Exp3(0.9), Experiment(["a", "b"], 10**4), seed=0)
    for best, steps in (("a", 3000), ("b", 1500)):
        for _ in range(steps):
            pull = policy.pull()
            policy.reward(pull.id, scale * (pull.arm == best))
        assert pull.propensities[best] == pytest.approx(0.55, abs=0.001)


@pytest.mark.parametrize("bounds", [(0, 1), None])
def test_where_less_is_better_the_policy_favours_less(bounds):
    experiment = Experiment(list(RATES), 600, goal="minimize", reward_bounds=bounds)
    policy, rng = FlooredPolicy(POLICIES["thompson"](), experiment, seed=0), rng_for(0)
    while not experiment.done:
        pull = policy.pull()
        policy.reward(pull.id, int(rng.random() < RATES[pull.arm]))
    assert max(experiment.report().arms, key=lambda row: row.pulls).arm == "a"


def test_a_beta_posterior_that_gets_other_rewards_than_0_and_1_is_warned_of_once():
    policy, _ = wrapped()
    policy.reward(policy.pull().id, 1)
    with pytest.warns(RuntimeWarning, match="every reward but 0 as a success") as caught:
        for _ in range(3):
            policy.reward(policy.pull().id, 31.5)
    assert len(caught) == 1
