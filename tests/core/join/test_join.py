import pytest

from streaming_ci import Experiment, InvalidDesign, InvalidEvent, RewardJoin, TooManyPending
from tests.support import assert_close, seeds
from tests.traffic import ARMS, WINDOW, calm_pass, traffic, without_warnings

EVEN = [0.5, 0.5]


def make(**settings):
    experiment = Experiment(["a", "b"], 100, estimator="sample_mean")
    return RewardJoin(experiment, **{"reward_window": 10, "default_reward": 0} | settings)


@seeds(8)
def test_the_join_agrees_with_a_brute_force_one(seed):
    events = traffic(seed, 4000, disorder=0)
    experiment = Experiment(ARMS, 4000, name="checkout", reward_bounds=(0, 1))
    join = RewardJoin(experiment, reward_window=WINDOW / 1000, default_reward=0)
    for event in events:
        if "arm" in event:
            join.assign(
                event["id"], event["arm"], event["propensities"], timestamp=event["timestamp"]
            )
        else:
            join.reward(event["id"], event["reward"], timestamp=event["timestamp"])
    join.advance()
    report = join.report().to_dict()
    assert_close(without_warnings(report), calm_pass(events, 4000))
    assert all(report["counts"][name] for name in ("late", "duplicate", "unmatched", "defaulted"))


def test_the_last_instant_of_the_window_still_counts():
    join = make(reward_window="100ms")
    join.assign(1, "a", EVEN, timestamp="2026-01-01T00:00:00.2Z")
    join.assign(2, "b", EVEN, timestamp="2026-01-01T01:00:00.2+01:00")
    join.reward("1", 1, timestamp="2026-01-01T00:00:00.3Z")
    join.reward("2", 1, timestamp="2026-01-01T00:00:00.300001Z")
    join.advance()
    assert [row.sample_mean for row in join.report().arms] == [1, 0]


def test_one_wild_time_closes_no_window():
    join = make()
    join.assign("x", "a", EVEN, timestamp=0)
    join.reward("nobody", 1, timestamp="2020-01-01")
    join.reward("x", 1, timestamp=5)
    assert join.report().arms[0].sample_mean == 1


def test_losing_the_few_rewards_that_there_are_is_data_loss():
    join = make()
    for id in range(300):
        join.assign(id, "a", EVEN, timestamp=id)
    join.reward(0, 1, timestamp=300)
    assert "data_loss" in [each.code for each in join.report().warnings]


def test_an_observation_waits_its_turn_and_repeats_are_dropped_within_the_memory():
    join = make(id_memory=2)
    join.assign("first", "a", EVEN, timestamp=0)
    join.observe("b", 1, EVEN, id=1, timestamp=1)
    assert (join.report().step, join.report().counts.pending) == (0, 2)
    join.reward("first", 1, timestamp=2)
    for id in (1, 2, 3, 1):
        join.observe("b", 1, EVEN, id=id, timestamp=3)
    assert (join.report().step, join.report().counts.duplicate) == (5, 1)


def test_bad_input_is_refused_when_it_is_given():
    join = make(max_pending=1)
    with pytest.raises(InvalidEvent, match="unknown arm"):
        join.assign("x", "z", EVEN)
    with pytest.raises(InvalidEvent, match="cannot be read"):
        join.assign("x", "a", EVEN, timestamp="yesterday")
    join.assign("x", "a", EVEN)
    with pytest.raises(TooManyPending):
        join.assign("y", "a", EVEN)
    with pytest.raises(InvalidDesign, match="go together"):
        make(default_reward=None)
    with pytest.raises(InvalidDesign, match="must be a duration"):
        make(reward_window="soon")


@seeds(3)
def test_a_join_that_is_saved_and_opened_loses_nothing(seed):
    events = traffic(seed, 3000, disorder=0)
    experiment = Experiment(ARMS, 3000, name="checkout", reward_bounds=(0, 1))
    join = RewardJoin(experiment, reward_window=WINDOW / 1000, default_reward=0)
    for count, event in enumerate(events):
        id, time = event["id"], event["timestamp"]
        if "arm" in event:
            join.assign(id, event["arm"], event["propensities"], timestamp=time)
        else:
            join.reward(id, event["reward"], timestamp=time)
        if count % 311 == 0:
            join = RewardJoin.from_json(join.to_json())
    join.advance()
    assert_close(without_warnings(join.report().to_dict()), calm_pass(events, 3000))
