"""Where going on could give a wrong result, the worker stops, says why and keeps its state."""

import json

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions

from streaming_ci._base.stored import FORMAT
from streaming_ci.connectors.kafka import Refusal
from tests.traffic import ARMS, START, traffic

from .kit import PLAIN, joined, observation, wait_for


@pytest.fixture
def begun(kit):
    """A kit whose worker has saved ten steps, with ten more on the topic."""
    kit.topic()
    kit.produce(map(observation, range(10)))
    assert kit.drain(kit.config(PLAIN))["checkout"]["step"] == 10
    kit.produce(map(observation, range(10)), key="checkout")
    return kit


def assert_refused(kit, config, cause):
    before = len(kit.read(kit.state))
    with pytest.raises(Refusal, match=cause):
        kit.drain(config)
    assert len(kit.read(kit.state)) == before


def test_a_changed_design(begun):
    longer = {"checkout": {"arms": ARMS, "horizon": 200}}
    assert "horizon was 100 and is now 200" in begun.run(begun.config(longer), "--drain", code=1)
    with pytest.raises(Refusal, match="reward_window was None"):
        begun.drain(begun.config({"checkout": joined(100)}))
    assert_refused(
        begun, begun.config(PLAIN, partitioning="by_experiment"), "partitioning 'merged'"
    )
    assert_refused(begun, begun.config(PLAIN, {"fields": {"reward": "revenue"}}), "fields.reward")
    assert_refused(
        begun, begun.config(PLAIN, group_id="other", state_topic=begun.state), "group_id"
    )
    assert begun.drain(begun.config(PLAIN))["checkout"]["step"] == 20


def test_records_deleted_before_they_were_read(begun):
    for answer in begun.admin.delete_records([TopicPartition(begun.topics[0], 0, 15)]).values():
        answer.result()
    assert_refused(begun, begun.config(PLAIN), "retention deleted offsets 10 to 14")


def test_rewards_that_retention_took_before_the_first_start(kit):
    assignments, rewards, producer = (
        kit.topic(retention_ms=-1),
        kit.topic(retention_ms=-1),
        kit.producer(),
    )
    for id in range(10):
        written = START + 1000 * id
        assignment = {"id": id, "arm": "a", "propensities": [0.4, 0.3, 0.3]}
        producer.produce(assignments, json.dumps(assignment), timestamp=written)
        producer.produce(rewards, json.dumps({"id": id, "reward": 1}), timestamp=written + 1)
    producer.flush()
    for answer in kit.admin.delete_records([TopicPartition(rewards, 0, 4)]).values():
        answer.result()
    with pytest.raises(Refusal, match="Set start_time"):
        kit.drain(kit.config({"checkout": joined(10)}))
    report = kit.drain(kit.config({"checkout": joined(10)}, start_time=START + 4001))["checkout"]
    assert (report["step"], report["counts"]["defaulted"]) == (5, 0)


def test_a_topic_that_was_made_again(begun):
    (topic,) = begun.topics
    begun.admin.delete_topics([topic])[topic].result()
    begun.create(topic)
    begun.produce(map(observation, range(30)))
    assert_refused(begun, begun.config(PLAIN), "deleted and created again")


def test_state_that_is_newer_corrupt_or_gone(begun):
    saved = {record.key(): record.value() for record in begun.read(begun.state)}
    head = json.loads(saved[b"head"])
    moved = saved[b"head"].replace(b'"offset":10', b'"offset":11')
    for key, value, cause in [
        (b"head", head | {"format": FORMAT + 1}, "from a newer release"),
        (b"head", b"\0rubbish", "is corrupt"),
        (b"head", moved, "checksum"),
        (b"part/0", saved[b"part/0"][:-1] + b"\1", "checksum"),
        (b"head", None, "head record is missing"),
    ]:
        begun.produce([value], begun.state, key)
        assert_refused(begun, begun.config(PLAIN), cause)
        begun.produce([saved[key]], begun.state, key)
    assert begun.drain(begun.config(PLAIN))["checkout"]["step"] == 20
    begun.admin.delete_topics([begun.state])[begun.state].result()
    wait_for(lambda: begun.state not in begun.admin.list_topics().topics)
    assert_refused(begun, begun.config(PLAIN), "is gone")


def test_an_experiment_whose_nameless_records_went_to_another(begun):
    begun.produce(map(observation, range(10)))
    begun.drain(begun.config({"other": PLAIN["checkout"]}))
    with pytest.raises(Refusal, match="'checkout' were skipped"):
        begun.drain(begun.config(PLAIN))


def test_too_many_pending_and_nothing_is_lost(kit):
    kit.topic(2)
    kit.produce_by_user(events := traffic(0, 1500))
    settings = {"checkout": joined(1500, "3650d")}
    with pytest.raises(Refusal, match="max_pending"):
        kit.drain(kit.config(settings, max_pending=1000))
    report = kit.drain(kit.config(settings))["checkout"]
    assert report["step"] + report["counts"]["pending"] == len(
        {e["id"] for e in events if "arm" in e}
    )


def test_unequal_or_changed_partition_counts(kit):
    first, second = kit.topic(2), kit.topic(3)
    config = kit.config(PLAIN, partitioning="by_experiment")
    assert_refused(kit, config, "equal partition counts")

    def grow(topic, count):
        kit.admin.create_partitions([NewPartitions(topic, count)])[topic].result()

    grow(first, 3)
    worker = kit.start(config).says("Working on")
    grow(first, 4)
    grow(second, 4)
    assert "partition count" in worker.ends_with(1)
    assert_refused(kit, config, "has 3 partitions")


def test_topics_whose_cleanup_would_lose_data(kit):
    kit.topic(cleanup_policy="compact")
    assert_refused(kit, kit.config(PLAIN), "is compacted")
    kit.create(kit.state)
    assert_refused(kit, kit.config(PLAIN, topics=[kit.topic()]), "retention would delete the state")


def test_expired_offsets_do_not_hide_that_the_state_is_gone(begun):
    begun.expire_offsets()
    begun.admin.delete_topics([begun.state])[begun.state].result()
    wait_for(lambda: begun.state not in begun.admin.list_topics().topics)
    assert_refused(begun, begun.config(PLAIN), "is gone")
