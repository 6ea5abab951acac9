"""No single record stops a worker, or changes what becomes of the others."""

import json
import time

import pytest
from confluent_kafka import TopicPartition

from streaming_ci.connectors._config import load_config
from streaming_ci.connectors.kafka import Refusal
from tests.traffic import START

from .kit import PLAIN, joined, observation
from .offline import reports_of

IN_1970, HOUR = 1, 3_600_000
JOINED = {"checkout": joined(50)}
KEPT = {"retention_ms": -1, "message_timestamp_after_max_ms": 2**63 - 1}


def assignment(id):
    return {"id": id, "arm": "a", "propensities": [0.4, 0.3, 0.3], "timestamp": START + 1000 * id}


def reward(id):
    return {"id": id, "reward": 1, "timestamp": START + 1000 * id + 1}


def write(kit, topic, events, odd_times=None):
    """Each record's Kafka time is its event's, but for the ids in `odd_times`."""
    producer = kit.producer()
    for event in events:
        written = (odd_times or {}).get(event["id"], event["timestamp"])
        producer.produce(topic, json.dumps(event), timestamp=written)
    assert producer.flush() == 0


def delete_before(kit, topic, offset):
    for answer in kit.admin.delete_records([TopicPartition(topic, 0, offset)]).values():
        answer.result()


def test_a_record_from_1970_on_a_shortened_topic_counts_like_any_other(kit):
    topic = kit.topic(**KEPT)
    write(kit, topic, [each(id) for id in range(10) for each in (assignment, reward)], {7: IN_1970})
    delete_before(kit, topic, 4)
    assert kit.drain(kit.config(JOINED))["checkout"]["step"] == 8
    write(kit, topic, [assignment(10), reward(10)], {10: IN_1970})
    report = kit.drain(kit.config(JOINED))["checkout"]
    assert (report["step"], report["arms"][0]["sample_mean"]) == (9, 1)


def test_a_stray_assignment_that_opens_its_partition_is_a_dead_letter(kit):
    assignments, rewards = kit.topic(**KEPT), kit.topic(**KEPT)
    write(kit, assignments, map(assignment, [0, *range(5, 10)]), {0: IN_1970})
    write(kit, rewards, map(reward, range(10)))
    delete_before(kit, rewards, 4)
    report = kit.drain(kit.config(JOINED))["checkout"]
    assert (report["step"], report["counts"]["rejected"]) == (5, 1)
    assert report["counts"]["defaulted"] == 0
    (letter,) = kit.read(kit.dead_letters)
    assert json.loads(letter.value()) == assignment(0)
    assert b"retention may have deleted" in dict(letter.headers())["reason"]


@pytest.mark.parametrize(
    "ahead", [HOUR // 2, *(pytest.param(it, marks=pytest.mark.full_only) for it in (-HOUR, 2**62))]
)
def test_a_late_time_on_the_earliest_record_does_not_condemn_the_rest(kit, ahead):
    assignments, rewards = kit.topic(**KEPT), kit.topic(**KEPT)
    write(kit, assignments, map(assignment, range(7, 12)))
    write(kit, rewards, map(reward, range(12)), {4: int(time.time() * 1000) + ahead})
    delete_before(kit, rewards, 4)
    report = kit.drain(kit.config(JOINED))["checkout"]
    assert (report["step"], report["counts"]["rejected"]) == (5, 0)


@pytest.mark.long
def test_1970_on_the_earliest_record_does_not_hide_that_rewards_are_gone(kit):
    assignments, rewards = kit.topic(**KEPT), kit.topic(**KEPT)
    write(kit, assignments, map(assignment, range(10)))
    write(kit, rewards, map(reward, range(10)), {4: IN_1970})
    delete_before(kit, rewards, 4)
    with pytest.raises(Refusal, match="Set start_time"):
        kit.drain(kit.config(JOINED))


@pytest.mark.long
def test_a_record_from_the_future_does_not_pause_a_ramp(kit):
    topic = kit.topic(**KEPT)
    events = [observation(id, id=id, timestamp=START + id) for id in range(10)]
    write(kit, topic, events, {5: 4_200_000_000_000})
    split = [{"from": START, "weights": {"a": 4, "b": 3, "c": 3}}]
    kit.drain(kit.config({"checkout": PLAIN["checkout"] | {"split": split}}))
    delete_before(kit, topic, 2)
    split.append({"from": "2100-01-01T00:00:00Z", "weights": {"a": 1, "b": 1, "c": 1}})
    report = kit.drain(kit.config({"checkout": PLAIN["checkout"] | {"split": split}}))["checkout"]
    assert (report["state"], report["step"]) == ("running", 10)


@pytest.mark.parametrize("written", [-(2**63), 2**63 - 1, 253_402_300_800_000])
def test_a_record_time_that_no_calendar_has_is_none(written):
    config = load_config({"kafka": {"topics": ["in"]}, "experiments": JOINED})
    timeless = {key: value for key, value in assignment(1).items() if key != "timestamp"}
    values = [json.dumps(each).encode() for each in (assignment(0), timeless)]
    reports, (reason,) = reports_of(config, values, written=written)
    assert reports["checkout"]["step"] == 1
    assert "no place in time" in reason


def array_with_bad_events(count):
    return b"[" + json.dumps(observation(0)).encode() + b",1" * count + b"]"


def test_an_array_of_bad_events_is_counted_whole_and_gives_few_dead_letters():
    config = load_config({"kafka": {"topics": ["in"]}, "experiments": PLAIN})
    reports, reasons = reports_of(config, [array_with_bad_events(300), b"{"])
    assert (reports["checkout"]["counts"]["rejected"], len(reasons)) == (301, 101)


@pytest.mark.full_only
def test_the_largest_array_of_bad_events_is_committed(kit):
    kit.topic()
    kit.produce([array_with_bad_events(450_000), observation(1)], key=b"k" * 1000)
    report = kit.drain(kit.config(PLAIN))["checkout"]
    assert (report["step"], report["counts"]["rejected"]) == (2, 450_000)
    assert len(kit.read(kit.dead_letters)) == 100


@pytest.mark.full_only
def test_a_small_record_that_unpacks_to_a_huge_one_is_a_dead_letter(kit):
    kit.topic()
    producer = kit.producer(**{"message.max.bytes": 10**9, "compression.type": "zstd"})
    kit.produce([b"x" * (150 << 20), observation(0)], producer=producer)
    kit.start(kit.config(PLAIN), "--drain").ends_with(0, 60)
    report = kit.latest()["checkout"]
    assert (report["step"], report["counts"]["rejected"]) == (1, 1)
