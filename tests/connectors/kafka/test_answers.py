"""No answer that a troubled or a managed cluster gives may pass for a fact.

A relay in front of the real broker changes its answers, so that each falls at the worst moment.
"""

import json
import time

import pytest
from kafka.record import MemoryRecords
from kafka.record.default_records import DefaultRecordBatch

from streaming_ci.connectors.kafka import BrokerError, Worker
from tests.traffic import START

from .kit import PATIENT, PLAIN, joined, observation, wait_for

pytestmark = pytest.mark.both_clients

VECTOR = [0.4, 0.3, 0.3]
LATEST = -1


@pytest.fixture
def kit(own_kit):
    return own_kit


def through(relay, kit, experiments, **kafka):
    return kit.config(experiments, bootstrap_servers=relay.address, **kafka)


def all_rewarded(kit, ids):
    """Each assignment earns 1, well within a window that many later assignments lie beyond."""
    times = {id: START + 1000 * id for id in ids}
    kit.produce_by_user(
        [{"id": id, "arm": "a", "propensities": VECTOR, "timestamp": times[id]} for id in ids]
        + [{"id": id, "reward": 1, "timestamp": times[id] + 100} for id in ids]
    )


def spoil_ends(relay, topic, offset, seconds=1.5):
    """For a while from the first look-up, the topic's end is `offset`, with no error."""
    spoiled = []

    def spoil(request, response):
        asked = {(each.name, at.timestamp) for each in request.topics for at in each.partitions}
        if (topic, LATEST) in asked and time.monotonic() < [*spoiled, 1e18][0] + seconds:
            spoiled.append(time.monotonic())
            for each in response.topics:
                for partition in each.partitions if each.name == topic else ():
                    partition.offset = offset

    relay.after["ListOffsets"] = spoil
    return spoiled


def assert_all_rewarded(report, count):
    assert (report["step"], report["counts"]["defaulted"]) == (count, 0)
    assert report["arms"][0]["sample_mean"] == 1


def test_an_unknown_end_does_not_make_a_partition_idle(kit, relay):
    kit.topic(), kit.topic()
    config = through(relay, kit, {"checkout": joined(200, "10s")})
    seen = []
    with Worker(config, on_report=seen.append):
        wait_for(lambda: seen)
        spoiled = spoil_ends(relay, kit.topics[1], -1001)
        all_rewarded(kit, range(200))
        wait_for(lambda: kit.step() == 200)
    assert spoiled
    assert_all_rewarded(kit.latest()["checkout"], 200)


def test_an_unknown_end_does_not_cut_a_drain_short(kit, relay):
    kit.topic(), kit.topic()
    all_rewarded(kit, range(200))
    spoiled = spoil_ends(relay, kit.topics[1], -1001)
    report = kit.drain(through(relay, kit, {"checkout": joined(200, "10s")}))["checkout"]
    assert spoiled
    assert_all_rewarded(report, 200)


@pytest.mark.parametrize("end", [-1001, 3], ids=["unknown", "stale"])
def test_a_bad_end_is_no_loss_of_records(kit, relay, end):
    kit.topic()
    kit.produce(map(observation, range(10)))
    kit.drain(kit.config(PLAIN))
    kit.produce(map(observation, range(10)))
    spoiled = spoil_ends(relay, kit.topics[0], end)
    with Worker(through(relay, kit, PLAIN)):
        wait_for(lambda: kit.step() == 20, seconds=20)
    assert spoiled


def test_an_end_before_what_was_read_does_not_make_a_partition_idle(kit, relay):
    kit.topic(), kit.topic()
    all_rewarded(kit, range(100))
    with Worker(through(relay, kit, {"checkout": joined(200, "10s")})):
        wait_for(kit.step)
        spoiled = spoil_ends(relay, kit.topics[1], 50)
        all_rewarded(kit, range(100, 200))
        wait_for(lambda: kit.step() == 200)
    assert spoiled
    assert_all_rewarded(kit.latest()["checkout"], 200)


def test_a_stale_end_of_the_state_is_no_loss_of_it(kit, relay):
    kit.topic()
    kit.produce(map(observation, range(10)))
    kit.drain(kit.config(PLAIN))
    kit.produce(map(observation, range(10)))
    spoiled = spoil_ends(relay, kit.state, 0)
    assert kit.drain(through(relay, kit, PLAIN))["checkout"]["step"] == 20
    assert spoiled


def test_a_broker_that_has_not_heard_of_a_partition_loses_none(kit, relay):
    topic = kit.topic(2)
    kit.produce_by_user(map(observation, range(20)))
    kit.drain(kit.config(PLAIN))
    hidden = []

    def hide(request, response):
        for each in response.topics:
            if each.name == topic and time.monotonic() < [*hidden, 1e18][0] + 2:
                hidden.append(time.monotonic())
                each.partitions = [at for at in each.partitions if at.partition_index == 0]

    relay.after["Metadata"] = hide
    kit.drain(through(relay, kit, PLAIN))
    assert hidden
    assert kit.drain(kit.config(PLAIN))["checkout"]["step"] == 20


@pytest.mark.parametrize("client", ["kafka-python"])
def test_a_lone_worker_does_not_stand_by_while_metadata_is_slow(kit, relay, caplog):
    caplog.set_level("INFO", "streaming_ci")
    kit.topic()
    kit.drain(kit.config(PLAIN))

    def delay_the_members(request):
        time.sleep([each.name for each in request.topics or ()] == [kit.state])

    relay.before["Metadata"] = delay_the_members
    kit.drain(through(relay, kit, PLAIN, **PATIENT))
    assert "Standing by" not in caplog.text


@pytest.mark.parametrize("request_name", ["TxnOffsetCommit", "EndTxn", "Fetch"])
def test_a_request_that_is_never_answered_costs_seconds(kit, relay, request_name):
    kit.topic()
    seen, swallowed = [], []

    def swallow_one(request):
        if not swallowed:
            swallowed.append(request)
            return "swallow"

    with Worker(through(relay, kit, PLAIN, request_timeout="2s"), on_report=seen.append):
        wait_for(lambda: seen)
        relay.before[request_name] = swallow_one
        time.sleep(0.3)
        kit.produce(map(observation, range(10)))
        wait_for(lambda: seen[-1].step == 10, seconds=15)
    assert swallowed


def test_a_worker_does_not_wait_for_its_own_lost_connection(kit, relay, caplog):
    kit.topic()
    with Worker(through(relay, kit, PLAIN, request_timeout="2s", session_timeout="120s")):
        relay.before["LeaveGroup"] = relay.before["EndTxn"] = lambda request: "swallow"
        kit.produce(map(observation, range(10)))
        wait_for(lambda: "Trying again" in caplog.text, seconds=20)
        del relay.before["EndTxn"]
        wait_for(lambda: kit.step() == 10, seconds=40)


def test_a_commit_has_a_deadline_while_the_groups_coordinator_never_answers(kit, relay, caplog):
    kit.topic()
    relay.before["TxnOffsetCommit"] = lambda request: "swallow"
    with Worker(through(relay, kit, PLAIN, request_timeout="2s")):
        wait_for(lambda: "Trying again" in caplog.text, seconds=10)
        del relay.before["TxnOffsetCommit"]
        kit.produce(map(observation, range(10)))
        wait_for(lambda: kit.step() == 10, seconds=20)


@pytest.mark.parametrize("code", [14, 16], ids=["loading", "moved"])
def test_a_coordinator_that_is_loading_or_has_moved_is_asked_again(kit, relay, code):
    codes = iter([code] * 2)

    def refuse(request, response):
        for group in response.groups or [response]:
            group.error_code = next(codes, group.error_code)

    relay.after["OffsetFetch"] = refuse
    kit.topic()
    kit.produce(map(observation, range(10)))
    kit.start(through(relay, kit, PLAIN), "--drain").ends_with(0, seconds=30)
    assert (kit.step(), list(codes)) == (10, [])


@pytest.mark.long
def test_rewards_that_a_failover_held_up_still_count(kit, relay):
    kit.topic(), kit.topic()
    config = through(relay, kit, {"checkout": joined(40, "500ms")}, grace="3s", request_timeout=1)
    seen, producer = [], kit.producer()
    with Worker(config, on_report=seen.append):
        wait_for(lambda: seen)
        relay.before["ListOffsets"] = lambda request: "swallow"
        times = []
        for id in range(40):
            times.append(time.time())
            assignment = {"id": id, "arm": "a", "propensities": VECTOR, "timestamp": times[-1]}
            kit.produce([assignment], kit.topics[0], producer=producer)
            time.sleep(0.15)
        del relay.before["ListOffsets"]
        wait_for(lambda: seen[-1].counts.pending)
        # Their producer finds the new leader a moment after the worker does.
        rewards = [{"id": id, "reward": 1, "timestamp": at + 0.1} for id, at in enumerate(times)]
        kit.produce(rewards, kit.topics[1], producer=producer)
        wait_for(lambda: kit.step() == 40)
    assert_all_rewarded(kit.latest()["checkout"], 40)


@pytest.mark.parametrize("code", [40, 44])
def test_topics_are_created_where_segment_settings_are_forbidden(kit, relay, code):
    def forbidden(request):
        return any(each.name.startswith("segment.") for each in request.topics[0].configs)

    def only_validate(request):
        request.validate_only = forbidden(request)

    def refuse(request, response):
        response.topics[0].error_code = code * forbidden(request)

    relay.before["CreateTopics"], relay.after["CreateTopics"] = only_validate, refuse
    kit.topic()
    kit.produce(map(observation, range(10)))
    assert kit.drain(through(relay, kit, PLAIN))["checkout"]["step"] == 10


def test_a_cluster_that_forbids_new_topics_gets_a_message(kit, relay):
    relay.before["CreateTopics"] = lambda request: setattr(request, "validate_only", True)
    relay.after["CreateTopics"] = lambda _, response: setattr(response.topics[0], "error_code", 44)
    kit.topic()
    with pytest.raises(BrokerError, match=r"forbids creating the topic .* create it yourself"):
        kit.drain(through(relay, kit, PLAIN))


def refuse_writes(relay, code, when):
    def refuse(request, response):
        if when(request):
            for topic in response.responses:
                for partition in topic.partition_responses:
                    partition.error_code = code

    relay.after["Produce"] = refuse


@pytest.mark.parametrize("code", [43, 76])
def test_a_refused_codec_names_the_setting_that_mends_it(kit, relay, code):
    def has_zstd(request):
        return any(
            batch.compression_type == DefaultRecordBatch.CODEC_ZSTD
            for topic in request.topic_data
            for partition in topic.partition_data
            for batch in MemoryRecords(bytes(partition.records))
        )

    refuse_writes(relay, code, has_zstd)
    kit.topic()
    kit.produce(map(observation, range(10)))
    log = kit.start(through(relay, kit, PLAIN), "--drain").ends_with(1, seconds=30)
    option = "compression.type" if kit.client == "confluent" else "compression_type"
    assert f'{option} = "gzip" in [kafka.options]' in log.replace('" =', " =")
    config = through(relay, kit, PLAIN, options={option: "gzip"})
    assert kit.drain(config)["checkout"]["step"] == 10


def test_throttling_passes(kit, relay):
    refusals = iter([True])
    refuse_writes(relay, 44, lambda request: next(refusals, False))
    kit.topic()
    kit.produce(map(observation, range(10)))
    assert kit.drain(through(relay, kit, PLAIN))["checkout"]["step"] == 10
    assert not list(refusals)


def test_a_record_without_a_timestamp_is_not_from_1969(kit):
    topic, now = kit.topic(), time.time()
    events = [
        {"id": "timed", "arm": "a", "propensities": VECTOR, "timestamp": now},
        {"id": "untimed", "arm": "a", "propensities": VECTOR},
        observation(0, experiment="plain"),
    ]
    producer = kit.producer()
    for event in events:
        producer.produce(topic, json.dumps({"experiment": "checkout"} | event), timestamp=-1)
    producer.flush()
    assert {record.timestamp()[1] for record in kit.read(topic)} == {-1}
    experiments = {"checkout": joined(2, "1h"), "plain": PLAIN["checkout"]}
    reports = kit.drain(kit.config(experiments))
    counts = reports["checkout"]["counts"]
    assert (counts["pending"], counts["defaulted"], counts["rejected"]) == (1, 0, 1)
    assert b"has a timestamp" in dict(kit.read(kit.dead_letters)[0].headers())["reason"]
    assert reports["plain"]["step"] == 1  # which goes by its offset

    # With start_time, the event's own time says whether it is in.
    later = {"group_id": f"{kit.name}-2", "estimates_topic": f"{kit.name}-estimates-2"}
    worker = Worker(kit.config(experiments, start_time=now - 1, **later))
    worker.run(drain=True)
    assert worker.reports()["checkout"].counts.pending == 1


def test_expired_offsets_do_not_hang_a_standbys_drain(kit):
    kit.topic()
    kit.produce(map(observation, range(10)))
    # Range assignment goes by the members' names, so the first stays the owner.
    name = "client.id" if kit.client == "confluent" else "client_id"
    with Worker(kit.config(PLAIN, options={name: "a"})):
        wait_for(lambda: kit.step() == 10)
        kit.expire_offsets()
        assert "Standing by" in kit.start(kit.config(PLAIN), "--drain").ends_with(0, seconds=30)
