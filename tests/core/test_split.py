"""A split gives probabilities to the events that have none."""

import json
import pickle

import numpy as np
import pytest

from streaming_ci import Experiment, InvalidDesign, InvalidEvent, RewardJoin, UnitJoin
from tests.support import assert_close, rng_for

RAMP = [{"weights": {"a": 90, "b": 10}}, {"from": "2026-03-08T12:00Z", "weights": "even"}]


def drawn(share, length=4000):
    rng = rng_for(0)
    arms = np.where(rng.random(length) < share, "b", "a")
    return arms.tolist(), rng.normal(arms == "b").tolist()


@pytest.mark.parametrize(("split", "share"), [("even", 0.5), ({"a": 99, "b": 1}, 0.01)], ids=str)
def test_it_gives_the_result_of_logged_propensities_with_no_floor_to_break(split, share):
    (arms, rewards), logged = drawn(share), Experiment(["a", "b"], 4000, floor_decay=0)
    logged.update_many(arms, rewards, [[1 - share, share]] * 4000)
    experiment = Experiment(["a", "b"], 4000, split=split, estimator="aipw")
    experiment.update_many(arms[:2000], rewards[:2000])
    experiment = pickle.loads(pickle.dumps(experiment))
    for event in zip(arms[2000:], rewards[2000:], strict=True):
        experiment.update(*event)
    assert_close(*(each.report().to_dict()["comparisons"] for each in (experiment, logged)))
    assert (experiment.report().decision.winner, experiment.report().warnings) == ("b", [])


def test_a_wrong_split_blocks_the_winner_and_logged_propensities_go_first():
    for given, blocked_by in ((None, ["propensity_mismatch"]), ([[0.6, 0.4]] * 4000, [])):
        experiment = Experiment(["a", "b"], 4000, split="even")
        experiment.update_many(*drawn(0.4), given)
        assert experiment.report().decision.blocked_by == blocked_by


def test_a_ramp_goes_by_each_events_time_in_both_joins():
    by_id = RewardJoin(Experiment(["a", "b"], 9, split=RAMP), reward_window=1, default_reward=0)
    by_unit = UnitJoin(Experiment(["a", "b"], 9, split=RAMP), reward_window=1)
    by_id.assign(1, "a", timestamp="2026-03-08T11:59:59Z")
    by_id.observe("b", 1, timestamp="2026-03-08T12:00:00Z")
    by_unit.expose(1, "a", timestamp="2026-03-08T11:59:59Z")
    by_unit = UnitJoin.from_json(by_unit.to_json())
    by_unit.expose(2, "b", timestamp="2026-03-08T12:00:00Z")
    for join in (by_id, by_unit):
        join.advance()
        monitor = json.loads(join.experiment.to_json())["state"]["monitor"]
        assert monitor["expected_pulls"] == pytest.approx([1.4, 0.6])
    with pytest.raises(InvalidEvent, match="only a date, and the split changed during that day"):
        by_unit.expose(3, "a", timestamp="2026-03-08")
    with pytest.raises(InvalidEvent, match="no timestamp"):
        by_id.experiment.update("a", 1)


def test_an_event_needs_propensities_or_a_split_that_has_its_arm():
    with pytest.raises(InvalidEvent, match="needs propensities"):
        Experiment(["a", "b"], 9).update("a", 1)
    experiment = Experiment(["a", "b"], 9, split="even")
    experiment.add_arm("c")
    with pytest.raises(InvalidEvent, match="pulled with propensity 0"):
        experiment.update("c", 1)


@pytest.mark.parametrize(
    ("split", "cause"),
    [
        ("uneven", 'must be "even"'),
        ([50, 50], 'must be "even"'),
        ([], 'must be "even"'),
        ({"a": 1, "c": 1}, "names 'c', but the arms are"),
        ({"a": -1, "b": 2}, "at least 0"),
        ({"a": 0, "b": 0}, "not all 0"),
        ({"a": "half", "b": 1}, "the weight of 'a'"),
        ({"a": float("nan"), "b": 1}, "the weight of 'a'"),
        (RAMP[::-1], "a later time"),
        ([{"from": "soon", "weights": "even"}], "cannot be read"),
        ([{"form": 0, "weights": "even"}], "'form'"),
    ],
    ids=str,
)
def test_a_bad_split_is_refused_by_name(split, cause):
    with pytest.raises(InvalidDesign, match=cause):
        Experiment(["a", "b"], 9, split=split)
