"""An experiment and the joins that feed it decide on the same counts."""

import json
import pickle

import pytest

from streaming_ci import Experiment, InvalidDesign, RewardJoin, UnitJoin
from streaming_ci.river import FlooredPolicy

EVEN = {"a": 0.5, "b": 0.5}
EVENTS = 600


def new_experiment(**settings):
    return Experiment(["a", "b"], 10_000, **settings)


def outcome(step):
    return "ab"[step % 2], step % 2 + step % 7 / 7


def by_id(experiment, strays):
    join = RewardJoin(experiment, reward_window=10, default_reward=0)
    for step in range(EVENTS):
        join.observe(*outcome(step), EVEN, id=step, timestamp=step)
    for step in range(strays):
        join.reward(f"stray {step}", 1, timestamp=EVENTS)
    join.advance(10 * EVENTS)
    return join


def by_unit(experiment, crossovers, fields=lambda reward: {"reward": reward}):
    join = UnitJoin(experiment, reward_window=10)
    for step in range(EVENTS):
        arm, reward = outcome(step)
        join.expose(step, arm, EVEN, timestamp=step)
        join.action(step, fields(reward), timestamp=step)
        if step < crossovers:
            join.expose(step, outcome(step + 1)[0], timestamp=step)
    join.advance(10 * EVENTS)
    return join


BLOCKS = pytest.mark.parametrize(("feed", "code"), [(by_id, "data_loss"), (by_unit, "crossover")])


@BLOCKS
def test_what_blocks_a_join_blocks_its_experiment_and_stops_the_race(feed, code):
    assert feed(new_experiment(), 0).experiment.report().decision.winner == "b"
    experiment = new_experiment()
    join = feed(experiment, 200)
    report = experiment.report()
    assert (report.decision.winner, report.decision.blocked_by) == (None, [code])
    assert report == join.report()
    assert experiment.allocation() == EVEN
    assert FlooredPolicy.racing(experiment).pull().propensities == EVEN


@BLOCKS
def test_the_block_outlasts_saving_and_is_counted_once(feed, code):
    join = feed(new_experiment(), 200)
    report = join.report()
    for saved in (join, join.experiment):
        for _ in range(2):
            saved = pickle.loads(pickle.dumps(type(saved).from_json(saved.to_json())))
            assert saved.report() == report
    assert report.decision.blocked_by == [code]


def test_several_joins_add_up_and_one_that_is_saved_keeps_the_others_counts():
    experiment = new_experiment()
    first, second = by_id(experiment, 200), by_id(experiment, 3)
    assert first.report() == second.report() == experiment.report()
    assert experiment.report().counts.unmatched == 203
    assert RewardJoin.from_json(second.to_json()).report() == experiment.report()


def test_a_new_join_adds_to_the_counts_that_its_experiment_was_saved_with():
    saved = by_unit(new_experiment(), 200).experiment.to_json()
    units = by_unit(Experiment.from_json(saved), 5).report().units
    assert (units.crossover, units.counted) == (205, {"reward": 2 * EVENTS})


@pytest.mark.parametrize(("field", "status"), [("errors", "held"), ("misspelt", "unknown")])
def test_compare_holds_a_guardrail_just_where_the_report_does(field, status):
    metrics = {
        "sales": {"value": "sales"},
        "errors": {"value": field, "guardrail": 0.5, "reward_bounds": (0, 1)},
    }
    experiment = new_experiment(metrics=metrics, primary="sales")
    join = by_unit(experiment, 0, lambda reward: {"sales": reward, "errors": 0})
    (row,) = join.report().metrics[1].comparisons
    assert row.guardrail == status
    assert experiment.compare("b", metric="errors") == row


def test_saved_counts_of_other_metrics_are_refused():
    saved = json.loads(by_unit(new_experiment(), 0).experiment.to_json())
    saved["joins"]["units"]["counted"] = {}
    with pytest.raises(InvalidDesign, match="other metrics"):
        Experiment.from_json(json.dumps(saved))


def test_the_pending_events_that_a_saved_experiment_lacks_hide_no_loss():
    join = RewardJoin(Experiment(["a", "b"], 100), reward_window=10, default_reward=0)
    for id in range(5000):
        join.assign(id, "a", [0.5, 0.5], timestamp=0)
    experiment = Experiment.from_json(join.experiment.to_json())
    join = RewardJoin(experiment, reward_window=10, default_reward=0)
    for id in range(100):
        join.assign(id, "ab"[id % 2], [0.5, 0.5], timestamp=0)
        join.reward(id, id % 3, timestamp=11 if id < 5 else 0)
    join.advance(20)
    report = experiment.report()
    assert (report.counts.pending, report.decision.blocked_by) == (0, ["data_loss"])
