"""From a topic to the estimates, exactly once."""

import itertools
import json
import threading
import time
from functools import partial

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition
from kafka import KafkaConsumer
from kafka import TopicPartition as Partition

from streaming_ci.connectors.kafka import Worker
from streaming_ci.connectors.kafka._clients.protocol import RECORDS_IN_POLL
from tests.connectors.kafka.kit import wait_for

from .data import JOINED, SETTINGS, load_split_stream, observations, stamped
from .measuring import CLIENTS, alone, compared, kits, medians, seconds

LENGTH = 500_000
RATE = "records/s"
DEFAULTS = {"emit_interval": "1s", "session_timeout": "10s"}


def measure():
    with kits() as new_kit:
        bare, default, confluent = _rates(new_kit, observations(LENGTH), rounds=5)
        yield compared(
            "Kafka on kafka-python, against a bare poll loop", default, bare, RATE, at_least=0.7
        )
        yield compared(
            "Kafka on confluent-kafka, against kafka-python", confluent, default, RATE, at_least=3
        )

        bare, *rates = _rates(new_kit, stamped(observations(LENGTH)), rounds=3)
        for client, rate in zip(CLIENTS, rates, strict=True):
            work = f"With an id and an ISO time in each record, {client}, against that bare loop"
            yield compared(work, rate, bare, RATE)

        for client in CLIENTS:
            with new_kit(client) as kit:
                work = f"Event to estimate, p99 at 1,000 a second, {client}, against the interval"
                yield compared(work, _latency(kit), 1000, "ms", at_most=1.5)

        with new_kit() as kit:
            load_split_stream(kit, LENGTH)
            for client in CLIENTS:
                rate = LENGTH / _drain(kit, {"checkout": JOINED}, client)
                yield alone(f"Assignments and rewards apart, 6 partitions, {client}", rate, RATE)

        with new_kit() as kit:
            names = [f"test{number}" for number in range(1000)]
            kit.topic()
            kit.produce(observations(LENGTH, names))
            rate = LENGTH / _drain(kit, dict.fromkeys(names, SETTINGS), "confluent")
        yield compared("1,000 experiments against one, confluent", rate, confluent, RATE)

        with new_kit("kafka-python") as kit:
            names = [f"test{number}" for number in range(60)]
            keys = itertools.cycle(names)
            kit.topic(6)
            kit.produce(observations(2 * LENGTH, names), key=lambda _: next(keys))
            one, two = (2 * LENGTH / _workers(kit, names, count) for count in (1, 2))
        yield compared("Two workers against one, start-up included, kafka-python", two, one, RATE)


def _rates(new_kit, records, rounds):
    """Of a bare kafka-python loop, and of a worker on each client."""
    with new_kit() as kit:
        kit.topic()
        kit.produce(records)
        workers = (partial(_drain, kit, {"checkout": SETTINGS}, client) for client in CLIENTS)
        return [
            LENGTH / each for each in medians(partial(_bare_loop, kit), *workers, rounds=rounds)
        ]


def _bare_loop(kit):
    """With the settings of the worker's own consumer, and from when it is connected."""
    settings = {
        "isolation_level": "read_committed",
        "max_poll_records": RECORDS_IN_POLL,
        "metrics_enabled": False,
    }
    with KafkaConsumer(bootstrap_servers=kit.address, fetch_max_wait_ms=50, **settings) as consumer:
        consumer.assign([Partition(kit.topics[0], 0)])
        consumer.seek(Partition(kit.topics[0], 0), 0)
        start, count = time.perf_counter(), 0
        while count < LENGTH:
            count += sum(map(len, consumer.poll(50).values()))
        return time.perf_counter() - start


def _fresh_group(kit):
    return {"group_id": f"{kit.name}-{time.time_ns()}", **DEFAULTS}


def _drain(kit, experiments, client):
    """From the first commit, made before any record is read, to the last."""
    times = []
    config = kit.config(experiments, client=client, **_fresh_group(kit))
    Worker(config, on_report=lambda _: times.append(time.perf_counter())).run(drain=True)
    return times[-1] - times[0]


def _workers(kit, names, count):
    experiments = dict.fromkeys(names, SETTINGS)
    config = kit.config(experiments, partitioning="by_experiment", **_fresh_group(kit))
    return seconds(
        lambda: [each.ends_with(0) for each in [kit.start(config, "--drain") for _ in range(count)]]
    )


def _latency(kit, length=15_000):
    topic, producer, sent = kit.topic(), kit.producer(), []
    kit.start(kit.config({"checkout": SETTINGS}, **DEFAULTS)).says("Working on")
    wait_for(kit.latest)
    reader = Consumer(
        {"bootstrap.servers": kit.address, "group.id": "reader", "fetch.wait.max.ms": 10}
    )
    reader.assign([TopicPartition(kit.estimates, 0, OFFSET_BEGINNING)])
    producer.list_topics(topic, 30)

    def send():
        start = time.perf_counter()
        for step, record in enumerate(observations(length)):
            time.sleep(max(start + step / 1000 - time.perf_counter(), 0))
            sent.append(time.perf_counter())
            producer.produce(topic, record)
        producer.flush()

    sender, seen = threading.Thread(target=send), []
    sender.start()
    while len(seen) < length:
        if record := reader.poll(0.1):
            seen += [time.perf_counter()] * (json.loads(record.value())["step"] - len(seen))
    sender.join()
    reader.close()
    return np.percentile(np.subtract(seen, sent), 99) * 1000
