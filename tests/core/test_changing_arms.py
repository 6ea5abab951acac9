"""Arms that are added, retired and masked."""

import threading

import numpy as np
import pandas as pd
import pytest

from streaming_ci import Experiment, InvalidDesign, InvalidEvent, RewardJoin
from tests.support import assert_close, random_log, rng_for

SETTINGS = [
    {},
    {"baseline": 1, "reward_bounds": (-9, 9)},
    {"prior_mean": 0},
    {"estimator": "ipw"},
    {"estimator": "weighted_average"},
    {"estimator": "w_decorrelation", "ridge": 5},
    {"metrics": {"only": {}}},
]


def growing_log(size):
    """It has one arm more in its second half."""
    early, late = random_log(rng_for(0), 200, size), random_log(rng_for(1), 200, size + 1)
    padded = (*early[:2], np.pad(early[2], ((0, 0), (0, 1))))
    return early, late, [np.concatenate(each) for each in zip(padded, late, strict=True)]


@pytest.mark.parametrize("size", [2, 16])
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_an_added_arm_is_as_if_it_had_always_had_probability_0(size, settings):
    early, late, whole = growing_log(size)
    grown, fixed = (Experiment(range(each), 400, **settings) for each in (size, size + 1))
    for event in zip(*early, strict=True):
        grown.update(*event)
    grown.add_arm(size)
    grown = Experiment.from_json(grown.to_json())
    grown.update_many(*late)
    fixed.update_many(*whole)
    assert_close(grown.report().to_dict(), fixed.report().to_dict())
    warned = [(each.code, each.arm) for each in grown.report().warnings]
    assert ("propensity_floor", str(size)) not in warned


@pytest.mark.parametrize("predicted", [False, True])
def test_what_is_pending_when_an_arm_is_added_still_counts(predicted):
    early, late, (arms, rewards, vectors) = growing_log(2)
    join = RewardJoin(Experiment(range(2), 400), reward_window="1h", default_reward=0)
    for id, vector in enumerate([*early[2], *late[2]]):
        if id == 200:
            join.experiment.add_arm(2)
        join.assign(id, arms[id], vector, predictions=vector if predicted else None)
    join = RewardJoin.from_json(join.to_json())
    for id, reward in enumerate(rewards):
        join.reward(id, reward)
    fixed = Experiment(range(3), 400)
    fixed.update_many(arms, rewards, vectors, predictions=vectors if predicted else None)
    assert_close(join.report().to_dict(), fixed.report().to_dict())


def test_arms_may_be_added_while_other_threads_update():
    experiment = Experiment(["a", "b"], 10**6)

    def feed():
        for _ in range(3000):
            experiment.update("a", 1.0, {"a": 0.5, "b": 0.5})

    threads = [threading.Thread(target=feed) for _ in range(3)]
    for thread in threads:
        thread.start()
    for arm in range(12):
        experiment.add_arm(arm)
    for thread in threads:
        thread.join()
    assert (experiment.report().arms[0].pulls, experiment.report().arms[0].sample_mean) == (9000, 1)


def test_what_may_be_left_out_and_what_may_not():
    experiment = Experiment(["a", "b", "c"], 100)
    experiment.add_arm("d")
    for propensities in ({"a": 0.5, "c": 0.5}, {"p_a": 0.5, "p_c": 0.5}, [0.5, 0, 0.5]):
        experiment.update("a", 1, propensities)
    experiment.update_many(["a"], [1], {"a": [0.5], "c": [0.5]})
    for event, cause in (
        (("a", 1, [0.5, 0.5]), "length 2"),
        (("b", 1, {"a": 1.0}), "cannot be zero"),
        (("a", 1, {"a": 0.5, "c": 0.3}), "no value for arm 'b', 'd', and the others sum to 0.8"),
    ):
        with pytest.raises(InvalidEvent, match=cause):
            experiment.update(*event)
    with pytest.raises(InvalidDesign, match="'a' twice"):
        experiment.add_arm("a")
    assert (experiment.step, len(experiment.arms)) == (4, 4)


def with_c_retired(means, length):
    experiment, rng = Experiment(list("abc"), 2 * length, floor_decay=0), rng_for(0)
    for in_play in ("abc", "ab"):
        arms = rng.choice(list(in_play), length)
        vectors = {arm: np.full(length, 1 / len(in_play)) for arm in in_play}
        experiment.update_many(arms, rng.normal([means[arm] for arm in arms]), vectors)
    return experiment


def test_a_retired_arm_blocks_no_winner():
    report = with_c_retired({"a": 0, "b": 0.5, "c": -0.5}, 1500).report()
    assert (report.decision.winner, report.decision.blocked_by) == ("b", [])
    assert [(each.code, each.arm) for each in report.warnings] == [("propensity_floor", "c")]
    assert "Safe to act" in str(report)


def test_a_retired_arms_verdict_goes_by_the_anytime_interval():
    seen = set()
    for gap in np.linspace(0, 0.5, 30):
        found = with_c_retired({"a": 0, "b": 0, "c": gap}, 900).compare("c")
        seen.add((found.p_value < 0.01, found.anytime_lower > 0, found.verdict))
    assert (True, False, "undecided") in seen
    assert all(anytime for _, anytime, verdict in seen if verdict == "ahead")


def test_an_empty_cell_of_a_frame_is_an_arm_out_of_play():
    vectors, experiment = (
        [{"a": 0.5, "b": 0.5}, {"a": 0.5, "c": 0.5}],
        Experiment(["a", "b", "c"], 9),
    )
    experiment.update_many(["b", "c"], [1, 0], pd.DataFrame(vectors))
    assert [row.pulls for row in experiment.report().arms] == [0, 1, 1]
