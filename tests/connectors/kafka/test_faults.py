"""Whatever happens to workers and the broker, the last report is that of one calm pass."""

import random
import signal
import time

import pytest

from streaming_ci.connectors._config.settings import Connection
from streaming_ci.connectors.kafka import Worker
from streaming_ci.connectors.kafka._clients.cluster import connector
from streaming_ci.connectors.kafka._clients.protocol import Seat
from tests.support import assert_close
from tests.traffic import calm_pass, traffic, without_warnings

from .kit import PLAIN, Kit, joined, observation, wait_for


@pytest.fixture(scope="module")
def length(full):
    return 200_000 if full else 30_000


@pytest.fixture(scope="module")
def events(length):
    return traffic(1, length)


@pytest.fixture(scope="module")
def calm(events, length):
    return calm_pass(events, length)


def loaded(kit, events, length, **kafka):
    kit.topic(6)
    kit.topic(6)
    kit.produce_by_user(events)
    return kit.config({"checkout": joined(length)}, **kafka)


def slowed(client):
    """Small fetches, so that a fault falls in the middle of the work."""
    if client == "confluent":
        return {"max.partition.fetch.bytes": 20_000, "queued.max.messages.kbytes": 100}
    return {"max_poll_records": 100, "max_partition_fetch_bytes": 20_000}


def assert_calm(kit, config, calm):
    assert_close(without_warnings(kit.drain(config)["checkout"]), calm)


def test_a_backlog_on_many_partitions(kit, events, length, calm, monkeypatch):
    monkeypatch.setattr("streaming_ci.connectors.kafka._merge._PIECE", 2000)
    assert_calm(kit, loaded(kit, events, length), calm)


def test_sigkill_at_random_moments(kit, events, length, calm, full):
    config = loaded(kit, events, length, emit_interval="20ms", options=slowed(kit.client))
    config["kafka"]["session_timeout"] = "2s"
    rng, steps, kills = random.Random(0), [], 20 if full else 3
    for _ in range(kills):
        worker = kit.start(config).says("Working on")
        time.sleep(rng.uniform(0, 0.45))
        worker.kill()
        worker.wait()
        steps.append(kit.step())
    print("steps at the kills:", steps)
    assert sum(step < length for step in steps) > kills / 2, "the kills came too late to test much"
    assert_calm(kit, config, calm)


@pytest.fixture
def lone_kit(own_broker, client, tmp_path):
    with Kit(own_broker.address, client, tmp_path) as kit:
        yield kit


@pytest.mark.long
def test_the_broker_restarts_mid_run(lone_kit, own_broker, events, length, calm):
    kit = lone_kit
    config = loaded(kit, events, length, emit_interval="20ms", options=slowed(kit.client))
    steps = []

    def kill_the_broker_once(report):
        steps.append(report.step)
        if report.step and not any(steps[:-1]):
            own_broker.kill()

    with Worker(config, on_report=kill_the_broker_once):
        wait_for(lambda: own_broker.process.poll() is not None)
        assert 0 < steps[-1] < length
        own_broker.start()
        wait_for(lambda: steps[-1] == length, seconds=180)
    assert_calm(kit, config, calm)


def test_garbage_and_aborted_transactions(kit, events, length, calm):
    kit.topic(6)
    kit.topic(6)
    rng, producer, garbage = random.Random(0), kit.producer(transactional=True), 0
    for start in range(0, len(events), len(events) // 10):
        some = events[start : start + len(events) // 10]
        producer.begin_transaction()
        kit.produce_by_user([event | {"reward": 1} for event in some[:500]], producer)
        producer.abort_transaction(60)
        for _ in range(len(some) // 100):
            some.insert(rng.randrange(len(some)), rng.randbytes(40))
            garbage += 1
        producer.begin_transaction()
        kit.produce_by_user(some, producer)
        producer.commit_transaction(60)
    counts = calm["counts"] | {"rejected": garbage, "unattributed": garbage}
    assert_calm(kit, kit.config({"checkout": joined(length)}), calm | {"counts": counts})
    assert len(kit.read(kit.dead_letters)) == garbage


@pytest.mark.long
def test_a_standby_never_counts_alongside_and_takes_over_after_a_crash(kit):
    kit.topic(3)
    config = kit.config(PLAIN, grace="200ms", session_timeout="10s")  # the default timeout
    workers = [kit.start(config), kit.start(config)]
    wait_for(lambda: any("Standing by" in worker.log for worker in workers))
    kit.produce_by_user(map(observation, range(30)))
    wait_for(lambda: kit.step() == 30)
    active, standby = sorted(workers, key=lambda each: "Standing by" in each.log.splitlines()[-1])
    active.kill()
    kit.produce_by_user(map(observation, range(30)))
    wait_for(lambda: kit.step() == 60, seconds=30)
    kit.start(config, "--drain").ends_with(0)
    standby.terminate()
    standby.ends_with(0)
    assert kit.step() == 60


def test_a_worker_that_stops_gives_up_its_seat_at_once(kit):
    kit.topic()
    config = kit.config(PLAIN, session_timeout="120s")
    for step in (10, 20):
        kit.produce(map(observation, range(10)))
        kit.start(config, "--drain").ends_with(0, seconds=60)
        assert kit.step() == step


@pytest.mark.long
def test_workers_come_go_and_freeze(kit, full):
    length = 10_000 if full else 1000
    logs = {f"test{n}": traffic(n, length, name=f"test{n}") for n in range(20)}
    # Each log keeps its own order, and they advance through time together.
    placed = []
    for log in logs.values():
        reached = 0
        for event in log:
            reached = max(reached, event["timestamp"])
            placed.append((reached, len(placed), event))
    events = [event for *_, event in sorted(placed)]
    kit.topic(6)
    # The grace is longer than any pause here, so the wall clock closes nothing early.
    config = kit.config(
        dict.fromkeys(logs, joined(length)), partitioning="by_experiment", grace="1m"
    )
    config["kafka"]["session_timeout"] = "3s"
    sixth = len(events) // 6 + 1
    portions = (events[start : start + sixth] for start in range(0, len(events), sixth))

    def feed():
        kit.produce(next(portions), key=lambda event: event["experiment"])

    first = kit.start(config).says("Working on")
    feed()
    second, third = kit.start(config), kit.start(config)
    feed()
    second.says("Working on")
    third.says("Working on")
    feed()
    second.send_signal(signal.SIGSTOP)
    feed()
    time.sleep(6)
    second.send_signal(signal.SIGCONT)
    feed()
    wait_for(lambda: "Trying again" in second.log or second.log.count("Working on") > 1)
    first.terminate()
    third.kill()
    feed()
    first.ends_with(0)
    kit.start(config, "--drain").ends_with(0)
    second.terminate()
    second.ends_with(0)
    reports = kit.drain(config)
    for name, log in logs.items():
        assert_close(without_warnings(reports[name]), calm_pass(log, length, name))


def test_a_drain_that_is_cut_short_says_so(kit):
    kit.topic()
    config = kit.config(PLAIN, session_timeout="10s")
    kit.produce(map(observation, range(5)))
    kit.start(config).says("Working on").kill()  # the group now waits for a dead member
    time.sleep(0.2)
    draining = kit.start(config | {"http": {"port": 0}}, "--drain").says("Serving at")
    draining.terminate()
    assert "before the drain was complete" in draining.ends_with(1)


def test_either_client_resumes_from_the_others_state(kit, events, length, calm):
    other = "confluent" if kit.client == "kafka-python" else "kafka-python"
    config = loaded(kit, events, length, emit_interval="20ms", options=slowed(kit.client))
    worker = Worker(config, on_report=lambda report: report.step and worker.stop())
    worker.run()
    assert 0 < kit.step() < length
    assert_calm(kit, kit.config(config["experiments"], client=other), calm)


def test_kafka_python_finishes_a_join_that_new_metadata_began(address, tmp_path):
    def outdate(member):
        member._consumer._coordinator._assignment_snapshot = {}
        member._consumer.poll(0)

    with Kit(address, "kafka-python", tmp_path) as kit:
        cluster = connector(Connection(bootstrap_servers=address))()
        try:
            member = cluster.membership(Seat(kit.name, kit.topic(), 3, "worker"))
            wait_for(member.poll)
            member._member.call(outdate, 10, "outdating the assignment")
            time.sleep(1)  # the join ends between two polls
            assert wait_for(member.poll, seconds=10) == {0}
        finally:
            cluster.close()
