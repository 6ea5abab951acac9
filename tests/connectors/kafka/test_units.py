"""Exposures and actions on topics, and arms that come and go."""

import json
import time

import numpy as np
import pytest

from streaming_ci import Experiment, InvalidDesign
from streaming_ci._base.times import SECOND
from streaming_ci.connectors.kafka import EventLogger, Refusal, Worker
from tests import business
from tests.support import assert_close, rng_for
from tests.traffic import calm_pass, traffic, without_warnings

from .kit import PLAIN, joined, observation, wait_for

VECTOR = [0.4, 0.3, 0.3]


def exposure(user, **more):
    return {"experiment": "checkout", "user_id": user, "arm": "a", "propensities": VECTOR} | more


def purchase(user, amount=5, **more):
    return {"event": "purchase", "user_id": user, "amount": amount} | more


def test_experiments_share_a_topic_of_actions_beside_one_that_joins_by_id(kit):
    exposed = {name: business.exposures(len(name), 300, name) for name in ("one", "other")}
    done, by_id = business.actions(0, exposed["one"]), traffic(0, 300)
    seen, acts, released = kit.topic(), kit.topic(), kit.topic()
    kit.produce(sorted(exposed["one"] + exposed["other"], key=lambda row: row["timestamp"]), seen)
    kit.produce([{"who": {"id": row["user_id"]}, **row, "user_id": None} for row in done], acts)
    kit.produce(by_id, released)
    experiments = dict.fromkeys(exposed, business.settings(300)) | {"checkout": joined(300)}
    reports = kit.drain(kit.config(experiments, {"sources": {acts: {"user_id": "who.id"}}}))
    rewards = [each for each in by_id if "arm" not in each]  # which are actions of no use to them
    for name, rows in exposed.items():
        reports[name]["units"]["ignored"] -= len(rewards)
        business.assert_is_the_brute_force_join(reports[name], rows, done)
    assert_close(without_warnings(reports["checkout"]), calm_pass(by_id, 300))
    assert not kit.read(kit.dead_letters)


def test_pending_units_and_their_actions_outlive_a_restart(kit):
    kit.topic()
    config = kit.config({"checkout": business.settings(100, reward_window="8s")}, grace="100ms")
    opened = int(time.time()) - 60
    first = [exposure("u"), purchase("u", id=1), exposure("v", arm="b"), {"event": "page_view"}]
    second = [exposure("u"), purchase("u", id=1), purchase("u", 7, id=2)]
    with pytest.MonkeyPatch.context() as patch:  # the windows stay open, however long a drain takes
        patch.setattr("streaming_ci.connectors.kafka._session.now", lambda: (opened + 2) * SECOND)
        for delay, events in enumerate((first, second)):
            kit.produce([each | {"timestamp": opened + delay} for each in events])
            assert kit.drain(config)["checkout"]["counts"]["pending"] == 2
    with Worker(config):
        wait_for(lambda: kit.step() == 2)
    report = kit.latest()["checkout"]
    assert [row["sample_mean"] for row in report["arms"]] == [12, 0, None]
    units = report["units"]
    assert (report["counts"]["duplicate"], units["returning"], units["ignored"]) == (1, 1, 1)


def test_a_bad_value_is_one_dead_letter_and_missing_propensities_a_warning(kit):
    kit.topic()
    events = [
        exposure("u"),
        exposure("v", propensities=None),
        purchase("u", "free"),
        exposure(None),
    ]
    kit.produce([each | {"timestamp": 1} for each in events])
    reports = kit.drain(kit.config(dict.fromkeys(("checkout", "other"), business.settings(100))))
    (value,) = (dict(each.headers())["reason"].decode() for each in kit.read(kit.dead_letters))
    assert "metric 'revenue': its value 'amount' must be a number, not 'free'" in value
    assert reports["checkout"]["units"]["unnamed_exposures"] == 1
    assert [each["counts"]["rejected"] for each in reports.values()] == [1, 1]
    assert "missing_propensities" in reports["checkout"]["decision"]["blocked_by"]


def test_past_max_units_it_refuses_and_loses_nothing(kit):
    kit.topic()
    kit.produce(exposure(user, timestamp=user) for user in range(50))
    experiments = {"checkout": business.settings(100)}
    with pytest.raises(Refusal, match="over 20 units, which is max_units"):
        kit.drain(kit.config(experiments, max_units=20))
    assert kit.drain(kit.config(experiments))["checkout"]["step"] == 50


def test_an_experiment_reads_the_actions_that_came_while_it_was_out_of_the_config(kit):
    kit.topic()
    both = dict.fromkeys(("checkout", "other"), business.settings(100, reward_window="1d"))
    for experiments, event in ((both, exposure("u")), ({"other": both["other"]}, purchase("u"))):
        kit.produce([event])
        kit.drain(kit.config(experiments))
    assert kit.latest()["checkout"]["units"]["actions"] == 0
    assert kit.drain(kit.config(both))["checkout"]["units"]["actions"] == 1


def test_by_experiment_partitioning_is_refused_with_the_way_out():
    kafka = {"topics": ["events"], "partitioning": "by_experiment"}
    with pytest.raises(InvalidDesign, match=r"not keyed by experiment.*Use partitioning 'merged'"):
        Worker({"kafka": kafka, "experiments": {"checkout": business.settings(100)}})


def test_an_arm_is_added_in_the_config_and_another_is_left_out(kit):
    kit.topic()
    kit.produce(map(observation, range(9)))
    kit.drain(kit.config(PLAIN))
    joins = {"arm": "d", "reward": 1, "propensities": {"b": 0.5, "d": 0.5}}
    kit.produce([observation(0), joins, json.dumps(joins).encode()])
    grown = {"checkout": PLAIN["checkout"] | {"arms": ["a", "b", "c", "d"]}}
    report = kit.drain(kit.config(grown))["checkout"]
    assert [row["pulls"] for row in report["arms"]] == [4, 3, 3, 2]
    with pytest.raises(Refusal, match="arms may be added at the end"):
        kit.drain(kit.config(PLAIN))


@pytest.mark.long
def test_history_and_covariates_outlive_workers_that_are_killed_at_random(kit, full):
    exposed, done = business.sharper_log(0, users := 3000 if full else 600)
    events, rng = sorted(done + exposed, key=lambda row: row["timestamp"]), rng_for(0)
    experiments = {"checkout": business.sharper_settings(users)}
    kit.topic()
    # The records are old, so a short grace would let the wall clock close their windows.
    config = kit.config(experiments, grace="5m", session_timeout="6s")

    def ignored():
        return kit.latest().get("checkout", {}).get("units", {}).get("ignored", 0)

    for part in np.array_split(events, 10 if full else 2):
        before, worker = ignored(), kit.start(config)
        kit.produce(part[: len(part) // 2])
        wait_for(lambda before=before: ignored() > before)
        kit.produce(part[len(part) // 2 :])
        time.sleep(rng.uniform(0, 0.4))
        worker.kill()
    business.assert_is_the_sharper_join(kit.drain(config)["checkout"], exposed, done)


def test_the_logger_sends_covariates(kit):
    topic, settings = kit.topic(), PLAIN["checkout"] | {"covariates": ["x"]}
    wanted = Experiment(name="checkout", **settings)
    with EventLogger("checkout", topic=topic, bootstrap_servers=kit.address) as logger:
        for step in range(100):
            event, known = observation(step), {"x": step % 7 + step % 2 if step % 9 else None}
            for take in (logger.observe, wanted.update):
                take(**event, covariates=known)
    assert_close(
        kit.drain(kit.config({"checkout": settings}))["checkout"], wanted.report().to_dict()
    )
