"""Many experiments on one stream of actions, and shards of them on several workers."""

import json
import time

import pytest

from streaming_ci import InvalidDesign
from streaming_ci._base.times import DAWN
from streaming_ci.connectors._config import load_config
from streaming_ci.connectors.kafka import Refusal, Worker
from streaming_ci.connectors.kafka._clients import Message
from streaming_ci.connectors.kafka._schemas import Registry
from streaming_ci.connectors.kafka._source import TopicSource
from streaming_ci.connectors.kafka._state import Layout, Place, Position
from tests import business
from tests.support import rng_for

from .kit import toml, wait_for

EXPERIMENTS = {"plain": business.settings(60)}


def test_the_records_of_another_shard_move_the_clock_and_are_not_skipped():
    config = load_config({"kafka": {"topics": ["all"]}, "experiments": EXPERIMENTS})
    position, registry = Position([Place("all", 0, 0)]), Registry(config.kafka)
    source = TopicSource(config, [], position, registry, {"plain": 1}, None)
    values = [json.dumps({"experiment": name, "timestamp": 7}).encode() for name in ("plain", "x")]
    piece = source.read(("all", 0), [Message(0, None, None, each, None) for each in values])
    assert (piece.times.tolist(), piece.skipped.tolist()) == ([7_000_000, DAWN], [False, True])


def company(names, users):
    exposed = {name: business.exposures(at, users, name) for at, name in enumerate(names)}
    done = business.actions(0, exposed[names[0]])
    done += [row | {"id": None} for row in business.actions(1, exposed[names[-1]])]
    done.sort(key=lambda row: row["timestamp"])
    events = [row for rows in exposed.values() for row in rows] + done
    return exposed, done, sorted(events, key=lambda row: row["timestamp"])


def assert_all_are_right(reports, exposed, done):
    for name, rows in exposed.items():
        business.assert_is_the_brute_force_join(reports[name], rows, done)


def test_experiments_that_share_are_set_aside_and_added_on_a_running_worker(kit, tmp_path):
    kit.topic()
    exposed, done, events = company(["one", "aside", "added"], 300)
    path, settings, third = tmp_path / "worker.toml", business.settings(300), len(events) // 3

    def configure(*names, **more):
        # The records are old, so a short grace would let the wall clock close their windows.
        config = kit.config(dict.fromkeys(names, settings) | more, grace="5m")
        path.write_text(toml(config))
        return config

    def pending(name):
        report = worker.reports().get(name)
        return report.counts.pending + report.step if report else 0

    for part, names in ((events[:third], ["aside", "one"]), (events[third : 2 * third], ["one"])):
        configure(*names)
        with Worker(path) as worker:
            kit.produce(part)
            wait_for(lambda: pending("one"))
    config = configure("aside", "one", added=settings | {"start": "earliest"})
    with Worker(path) as worker:
        wait_for(
            lambda: (
                pending("added") and {it.state for it in worker.reports().values()} == {"running"}
            )
        )
    kit.produce(events[2 * third :])
    assert_all_are_right(kit.drain(config), exposed, done)


@pytest.mark.long
def test_three_shards_on_two_workers_that_are_killed_in_turn(kit, full):
    names, users = [f"test{number}" for number in range(8)], 3000 if full else 200
    assert len({Layout({}, 3, False).home(name) for name in names}) == 3
    exposed, done, events = company(names, users)
    topics = kit.topic(), kit.topic()
    experiments = dict.fromkeys(names, business.settings(users))
    config = kit.config(experiments, shards=3, grace="5m", session_timeout="3s")
    workers, rng, turns = [kit.start(config), kit.start(config)], rng_for(0), 8 if full else 2
    for turn in range(turns):
        workers[0].says("Working on"), workers[1].says("Working on")
        part = events[turn * len(events) // turns : (turn + 1) * len(events) // turns]
        kit.produce(part, lambda row: topics["event" in row])
        time.sleep(rng.uniform(0, 0.5))
        workers[turn % 2].kill()
        workers[turn % 2] = kit.start(config)
    kit.produce([b"no event"])
    kit.start(config, "--drain").ends_with(0)
    for worker in workers:
        worker.terminate()
        worker.wait()
    reports = kit.drain(config)
    assert_all_are_right(reports, exposed, done)
    assert len(kit.read(kit.dead_letters)) == 1
    assert "The saved state fits the config" in kit.run(config, "--sample", 9000, name="check")


def test_another_number_of_shards_is_refused_and_nothing_is_lost(kit):
    kit.topic()
    exposed, done, events = company(["one", "other"], 100)
    kit.produce(events)
    experiments = dict.fromkeys(exposed, business.settings(100))
    kit.drain(kit.config(experiments, shards=2))
    for shards in (1, 3):
        with pytest.raises(Refusal, match=f"has 2 partitions, but shards is {shards}"):
            kit.drain(kit.config(experiments, shards=shards))
    assert_all_are_right(kit.drain(kit.config(experiments, shards=2)), exposed, done)
    with pytest.raises(InvalidDesign, match="leave shards out"):
        Worker(kit.config(experiments, shards=2, partitioning="by_experiment"))
