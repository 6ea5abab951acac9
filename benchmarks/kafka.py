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

from .data import JOINED, SETTINGS, load_split_stream, observations
from .measuring import CLIENTS, compared, kits, medians, seconds

LENGTH = 1_000_000
RATE = "records/s"
DEFAULTS = {"emit_interval": "1s", "session_timeout": "10s"}


def measure():
    with kits() as new_kit:
        with new_kit() as plain, new_kit() as apart, new_kit() as many:
            names = [f"test{number}" for number in range(1000)]
            plain.topic(), many.topic()
            plain.produce(observations(LENGTH))
            many.produce(observations(LENGTH, names))
            load_split_stream(apart, LENGTH)
            runs = (
                (plain, {"checkout": SETTINGS}),
                (apart, {"checkout": JOINED}),
                (many, dict.fromkeys(names, SETTINGS)),
            )
            drains = (partial(_drain, *run, client) for client in CLIENTS for run in runs)
            bare, *rates = (
                LENGTH / each for each in medians(partial(_bare_loop, plain), *drains, rounds=5)
            )
        for client, target, (one, joined, thousand) in zip(
            CLIENTS, (0.7, 2), (rates[:3], rates[3:]), strict=True
        ):
            yield compared(
                f"A worker on {client}, against a bare kafka-python loop",
                one,
                bare,
                RATE,
                at_least=target,
            )
            yield compared(
                "Assignments and rewards apart on 6 partitions, against that",
                joined,
                one,
                RATE,
                at_least=0.6,
            )
            yield compared("1,000 experiments against one", thousand, one, RATE, at_least=0.5)

        for client in CLIENTS:
            with new_kit(client) as kit:
                work = f"Event to estimate, p99 at 1,000 a second, {client}, against the interval"
                yield compared(work, _latency(kit), 1000, "ms", at_most=1.5)

        with new_kit("kafka-python") as kit:
            names = [f"test{number}" for number in range(60)]
            keys = itertools.cycle(names)
            kit.topic(6)
            kit.produce(observations(LENGTH, names), key=lambda _: next(keys))
            one, two = (LENGTH / _workers(kit, names, count) for count in (1, 2))
        yield compared("Two workers against one, start-up included, kafka-python", two, one, RATE)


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
