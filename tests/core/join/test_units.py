import json
import pickle
from datetime import date

import numpy as np
import pytest

from streaming_ci import (
    Experiment,
    InvalidDesign,
    InvalidEvent,
    RewardJoin,
    TooManyPending,
    UnitJoin,
)
from streaming_ci._join.by_unit.outsiders import OUTSIDERS_ACTIONS
from tests import business
from tests.support import rng_for, seeds
from tests.traffic import ARMS

EVEN = [0.5, 0.5]
REVENUE = {"when": {"event": "purchase"}, "value": "amount", "cap": 100}


def make(horizon=100, max_units=1000, **metrics):
    metrics = {"revenue": REVENUE} | metrics
    experiment = Experiment(["a", "b"], horizon, metrics=metrics, primary="revenue")
    return UnitJoin(experiment, reward_window=10, max_units=max_units)


def purchase(amount):
    return {"event": "purchase", "amount": amount}


def closed(join):
    join.advance()
    return join.report()


def messages(report, code):
    return [each.message for each in report.warnings if each.code == code]


@seeds(12)
def test_it_agrees_with_pandas_through_restarts(seed):
    exposed, rng = business.exposures(seed, 400), rng_for(seed)
    done = business.actions(seed, exposed)
    experiment = Experiment(ARMS, 400, metrics=business.METRICS, primary="revenue")
    join = UnitJoin(experiment, reward_window=business.WINDOW)
    # At one moment, either kind may come first.
    events = exposed + done if seed % 2 else done + exposed
    for event in sorted(events, key=lambda event: event["timestamp"]):
        unit, time = event["user_id"], event["timestamp"]
        if "arm" in event:
            join.expose(unit, event["arm"], event["propensities"], timestamp=time)
        else:
            join.action(unit, event, id=event.get("id"), timestamp=time)
        if rng.random() < 0.005:
            join = (
                UnitJoin.from_json(join.to_json()) if seed % 3 else pickle.loads(pickle.dumps(join))
            )
    report = closed(join).to_dict()
    business.assert_is_the_brute_force_join(report, exposed, done)
    assert report["counts"]["duplicate"] and report["units"]["crossover"]


def test_without_metrics_a_units_rewards_add_up():
    join = UnitJoin(Experiment(["a", "b"], 10), reward_window="1h")
    join.expose(17, "a", EVEN, timestamp=0)
    for unit, reward in (("17", 0.4), (17.0, 1.2)):
        join.action(unit, {"reward": reward}, timestamp=1)
    assert closed(join).arms[0].sample_mean == 1.6


def test_a_purchase_and_its_refund_may_share_an_id():
    join = make(refunded={"when": {"event": "refund"}})
    join.expose("u", "a", EVEN, timestamp=0)
    for fields in (purchase(5), {"event": "refund"}, purchase(5)):
        join.action("u", fields, id="order-1", timestamp=1)
    assert [metric.arms[0].sample_mean for metric in closed(join).metrics] == [5, 1]


def test_outsiders_leave_nothing_that_grows_and_lose_no_data():
    join, sizes = make(), []
    join.expose("u", "a", EVEN, timestamp=0)
    join.action("u", purchase(5), timestamp=0)
    for time in range(3 * OUTSIDERS_ACTIONS):
        join.action(f"outsider{time}", purchase(5), id=time, timestamp=time / 10)
        if (time + 1) % OUTSIDERS_ACTIONS == 0:
            sizes.append(len(join.to_json()))
    assert sizes[2] <= sizes[1] * 1.01
    assert not messages(closed(join), "data_loss")


@pytest.mark.parametrize(("outsiders", "found"), [(10, (5, 0)), (OUTSIDERS_ACTIONS + 9, (0, 1))])
def test_an_exposure_that_comes_late_finds_its_actions_or_says_that_it_may_not(outsiders, found):
    join = make()
    join.action("u", purchase(5), timestamp=1)
    for outsider in range(outsiders):
        join.action(outsider, purchase(5), timestamp=8)
    join.expose("u", "a", EVEN, timestamp=0)
    join.expose("u", "a", timestamp=9)
    join.action(None, purchase(5), timestamp=9)
    assert (closed(join).arms[0].sample_mean, join.report().counts.late) == found
    assert ("data_loss" in join.report().decision.blocked_by) == bool(found[1])


def test_actions_that_come_after_their_windows_have_closed_are_data_loss():
    join = make()
    for unit in range(100):
        join.expose(unit, "a", EVEN, timestamp=unit)
    for unit in range(20):
        join.action(unit, purchase(5), timestamp=unit + 1)
    assert (closed(join).counts.late, "data_loss" in join.report().decision.blocked_by) == (
        20,
        True,
    )


@pytest.mark.parametrize(("again", "warned"), [("a", False), ("b", True)])
def test_only_a_return_to_another_arm_is_a_warning(again, warned):
    join = make()
    for arm in ("a", again):
        for unit in range(50):
            join.expose(unit, arm, EVEN, timestamp=0)
    assert (bool(messages(closed(join), "crossover")), join.report().step) == (warned, 50)


def test_a_metric_that_never_counts_says_why_and_holds_no_guardrail():
    misspelt = {"when": {"event": "refnud"}, "aggregate": "any", "guardrail": 0.5}
    join = make(1000, refunded=misspelt)
    for unit in range(1000):
        join.expose(unit, "ab"[unit % 2], EVEN, timestamp=unit)
        join.action(f"customer-{unit}", purchase(5), timestamp=unit)
        join.action(unit, {"event": "refund"}, timestamp=unit)
    revenue, refunded = messages(report := closed(join), "empty_metric")
    assert "'revenue'" in revenue and "1,000 actions matched it, but none by a unit" in revenue
    assert "'refunded'" in refunded and "matched its when (event = 'refnud')" in refunded
    assert report.metrics[1].comparisons[0].guardrail == "unknown"
    assert report.decision.blocked_by == ["empty_metric"]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        (purchase("lots"), "metric 'revenue': its value 'amount' must be a number, not 'lots'"),
        (purchase(float("nan")), "'amount' is NaN"),
        (purchase(-5), r"is -5, outside \[0, 100\]"),
        ({"event": "purchase", "total": 5}, "no value field 'amount'; the fields are .*'total'"),
    ],
)
def test_a_bad_value_is_refused_by_name(fields, cause):
    join = make()
    before = join.to_json()
    with pytest.raises(InvalidEvent, match=cause):
        join.action("u", fields)
    assert join.to_json() == before


def test_past_max_units_a_new_unit_is_refused_and_a_known_one_is_not():
    join = make(max_units=2)
    for unit in (1, 2, 1):
        join.expose(unit, "a", EVEN)
    with pytest.raises(TooManyPending, match="2 units, which is max_units"):
        join.expose(3, "a", EVEN)
    assert join.report().counts.pending == 2


def test_what_is_not_a_saved_join_of_this_kind_is_refused():
    saved = make().to_json()
    for kind, text, cause in (
        (RewardJoin, saved, "its kind is 'UnitJoin'"),
        (Experiment, saved, "its kind is 'UnitJoin'"),
        (UnitJoin, Experiment(ARMS, 5).to_json(), "its kind is 'experiment'"),
        (UnitJoin, json.dumps(json.loads(saved) | {"format": 99}), "newer release"),
        (UnitJoin, json.dumps(json.loads(saved) | {"matcher": {}}), "cannot be opened"),
        (UnitJoin, saved[:-9], "is JSON, and this is not"),
    ):
        with pytest.raises(InvalidDesign, match=cause):
            kind.from_json(text)


def test_a_later_exposure_is_only_counted_whatever_it_logs():
    join = UnitJoin(Experiment(["a", "b"], 9), reward_window=5)
    join.expose("u", "b", [0.5, 0.5], timestamp=0)
    join.expose("u", "b", [1, 0], timestamp=1)
    assert join.report().units.returning == 1


def test_the_experiment_itself_does_not_call_a_misspelt_guardrail_held():
    refunds = {"when": {"event": "refnd"}, "aggregate": "any", "goal": "minimize", "guardrail": 0.5}
    experiment = Experiment(
        ["a", "b"], 400, metrics={"spend": {}, "refunds": refunds}, primary="spend"
    )
    join = UnitJoin(experiment, reward_window=1)
    for unit in range(410):
        join.expose(unit, "ab"[unit % 2], [0.5, 0.5], timestamp=unit)
    assert experiment.done and experiment.compare("b", metric="refunds").guardrail == "unknown"


@pytest.mark.parametrize(
    ("day", "counted"),
    [("2026-02-28", 0), ("2026-03-01", 1), (date(2026, 3, 2), 1), ("2026-03-03", 0)],
)
def test_an_action_with_only_a_date_counts_from_the_exposures_day_to_the_windows_last(day, counted):
    join = UnitJoin(Experiment(["a", "b"], 9), reward_window="1d")
    join.expose(1.0000001e7, "a", [0.5, 0.5], timestamp="2026-03-01 11:00:00.000 Z")
    join.action("1.0000001E7", {"reward": 1}, timestamp=day)
    join.advance("2026-04-01")
    report = join.report()
    assert report.arms[0].sample_mean == counted
    assert "dates_only" in [each.code for each in report.warnings]


def test_a_32_bit_tenth_is_within_a_bound_of_a_tenth():
    experiment = Experiment(["a", "b"], 9, reward_bounds=(0, 0.1))
    experiment.update_many(["a"], np.float32([0.1]), [[0.5, 0.5]])
    join = UnitJoin(experiment, reward_window=1)
    join.expose("u", "b", [0.5, 0.5], timestamp=0)
    join.action("u", {"reward": np.float32(0.1)}, timestamp=0)
    join.advance(2)
    assert [row.sample_mean for row in join.report().arms] == pytest.approx([0.1, 0.1])
