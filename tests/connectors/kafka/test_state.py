"""The state topic: its size, what a restart reads, and compaction."""

import base64
import json
import time

import pytest
from kafka import KafkaConsumer, TopicPartition
from kafka.consumer.fetcher import Fetcher
from kafka.record import MemoryRecords

from streaming_ci.connectors.kafka import Worker
from streaming_ci.connectors.kafka._state.store import PART_BYTES
from tests.support import DATA, as_of, assert_close

from .kit import PLAIN, joined, observation, wait_for


def test_many_pending_assignments_make_small_records_and_all_come_back(kit, full):
    count = 1_000_000 if full else 30_000
    kit.topic()
    kit.produce({"id": id, "arm": "a", "propensities": [0.4, 0.3, 0.3]} for id in range(count))
    config = kit.config({"checkout": joined(count, "1d")}, emit_interval="1s")
    assert kit.drain(config)["checkout"]["counts"]["pending"] == count
    sizes = [len(record.value() or b"") for record in kit.read(kit.state)]
    assert max(sizes) <= PART_BYTES < sum(sizes) / 4
    kit.produce({"id": id, "reward": id % 2} for id in range(count))
    report = kit.drain(config)["checkout"]
    assert (report["step"], report["arms"][0]["sample_mean"]) == (count, 0.5)


def test_a_restart_reads_only_the_end_of_the_state(kit):
    kit.topic()
    producer = kit.producer()
    config = kit.config({"checkout": PLAIN["checkout"] | {"horizon": 10**6}}, emit_interval="20ms")
    with Worker(config) as worker:
        for round in range(1, 13):
            kit.produce(map(observation, range(100)), producer=producer)
            wait_for(lambda n=round * 100: [r.step for r in worker.reports().values()] == [n])
    records = kit.read(kit.state)
    start = json.loads(records[-1].value())["start"]
    assert sum(record.offset() >= start for record in records) <= 6 < len(records) / 3


def test_compacted_state_with_empty_control_batches_is_restored(kit):
    eager = {"segment_ms": 100, "delete_retention_ms": 0, "min_cleanable_dirty_ratio": 0}
    kit.create(kit.state, cleanup_policy="compact", **eager)
    kit.topic()
    kit.produce(map(observation, range(10)))
    kit.drain(kit.config(PLAIN))
    # Fencing a writer leaves an abort marker, which compaction empties but does not remove.
    fenced = kit.producer(transactional=True, **{"transactional.id": kit.name})
    fenced.begin_transaction()
    kit.produce([b"old"], kit.state, "spare", producer=fenced)
    kit.producer(transactional=True, **{"transactional.id": kit.name})
    plain = kit.producer()

    def has_an_empty_control_batch():
        time.sleep(0.2)
        kit.produce([b"new"], kit.state, "spare", producer=plain)  # rolls a segment
        return any(batch.is_control_batch and not batch.records_count for batch in batches(kit))

    wait_for(has_an_empty_control_batch, seconds=40)
    kit.produce(map(observation, range(10)))
    assert kit.drain(kit.config(PLAIN))["checkout"]["step"] == 20


def batches(kit):
    """The state topic's record batches as the broker sends them."""
    seen = []

    class Watching(Fetcher.PartitionRecords):
        def __init__(self, offset, partition, records, **options):
            seen.extend(MemoryRecords(bytes(records._buffer)))
            super().__init__(offset, partition, records, **options)

    with KafkaConsumer(
        bootstrap_servers=kit.address, auto_offset_reset="earliest", fetch_max_wait_ms=50
    ) as consumer:
        consumer._fetcher.PartitionRecords = Watching
        consumer.assign([TopicPartition(kit.state, 0)])
        while consumer.poll(300):
            pass
    return seen


def resumed(kit, saved, partitions, records, events):
    """The reports of a drain that finds these records as its state."""
    kit.topics.append(kit.create(saved["topic"], partitions))
    kit.create(kit.state, cleanup_policy="compact")
    names = {
        "group_id": saved["group_id"],
        "state_topic": kit.state,
        "dead_letter_topic": kit.dead_letters,
    }
    try:
        producer = kit.producer()
        for key, value in records:
            kit.produce([value and base64.b64decode(value)], kit.state, key, producer=producer)
        kit.produce_by_user(events)
        return kit.drain(kit.config(saved["experiments"], **names))
    finally:
        kit.admin.delete_topics(kit.topics)[saved["topic"]].result()


@pytest.mark.xdist_group("formats")  # both clients use the names that were saved
@pytest.mark.parametrize("folder", ["format2", "format3"])
def test_state_saved_since_format_2_ends_like_a_run_with_no_break(own_kit, folder):
    """Both have pending assignments and units, and journals. The first has an experiment that was
    set aside, and the second a history and two experiments that share their actions.
    """
    saved = json.loads((DATA / folder / "kafka_state.json").read_text())
    at = {offset: record for offset, *record in saved["records"]}
    records = [at.get(offset, ("gap", None)) for offset in range(max(at) + 1)]
    # Only the state can know the first events, which none has to read again.
    rest = saved["events"] if "taken" in saved else saved["events"][100:]
    events = [None] * saved.get("taken", 100) + rest
    reports = resumed(own_kit, saved, 1, records, events)
    assert_close(as_of(saved["reports"], reports), saved["reports"])


@pytest.mark.xdist_group("format 1")
def test_state_saved_in_format_1_opens_and_goes_on(own_kit):
    saved = json.loads((DATA / "format1" / "kafka_state.json").read_text())
    report = resumed(own_kit, saved, 2, saved["records"], saved["rest"])["checkout"]
    assert (report["comparisons"], report["decision"]) == ([], None)
    assert_close(as_of(saved["totals"], report), saved["totals"])
    for row, wanted in zip(report["arms"], saved["arms"], strict=True):
        assert_close({key: row[key] for key in wanted}, wanted)
