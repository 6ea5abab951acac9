"""The faster client: confluent-kafka, on librdkafka."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from confluent_kafka import (
    OFFSET_END,
    Consumer,
    ConsumerGroupTopicPartitions,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Producer,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, OffsetSpec, ResourceType
from confluent_kafka.cimpl import NewTopic

from streaming_ci._errors import InvalidDesign

from .._failures import BrokerError, Refusal
from .._settings import Connection
from ._client import (
    CONNECT_SECONDS,
    FATAL_CODES,
    LARGEST_REQUEST,
    RECORDS_IN_POLL,
    REQUEST_SECONDS,
    Cluster,
    Edge,
    Interrupted,
    Message,
    Outgoing,
    Partition,
    Topic,
)

_CONSUMING = {
    "allow.auto.create.topics": False,
    "auto.offset.reset": "error",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    # The end of a partition is how we learn that only markers remain.
    "enable.partition.eof": True,
    "group.protocol": "classic",
    "isolation.level": "read_committed",
    "partition.assignment.strategy": "range",
}
_PRODUCING = {
    "allow.auto.create.topics": False,
    "enable.idempotence": True,
    "partitioner": "murmur2_random",  # as Java's producer; librdkafka's own default differs
}
FIXED_OPTIONS = {
    *_CONSUMING,
    *_PRODUCING,
    *("acks", "request.required.acks", "retries", "transactional.id", "delivery.report.only.error"),
    *("bootstrap.servers", "group.id", "group.instance.id"),
    # Other names for some of those.
    *("auto.commit.enable", "default.topic.config", "message.send.max.retries"),
    "metadata.broker.list",
}
FIXED_OPTIONS |= {f"topic.{name}" for name in FIXED_OPTIONS}


def check_options(options: Mapping[str, Any]) -> None:
    """librdkafka checks its own, when a client is made."""


class Client(Cluster):
    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self._last_error: Any = None
        self._admin = self.make(AdminClient, {})
        deadline = time.monotonic() + CONNECT_SECONDS
        while True:
            try:
                self._admin.describe_cluster(request_timeout=1).result()
                return
            except KafkaException as error:
                self._admin.poll(0)  # the cause comes by callback
                failure = self.translated(KafkaException(self._last_error or error.args[0]))
            if not isinstance(failure, Interrupted) or time.monotonic() > deadline:
                raise failure

    def make(self, kind: Any, defaults: Mapping[str, Any]) -> Any:
        connection = self.connection
        shared = {
            "bootstrap.servers": connection.servers,
            "client.id": "streaming-ci",
            "security.protocol": connection.security_protocol,
            "sasl.mechanism": connection.sasl_mechanism,
            "sasl.username": connection.sasl_username,
            "sasl.password": connection.sasl_password,
            "ssl.ca.location": connection.ssl_cafile,
            "ssl.certificate.location": connection.ssl_certfile,
            "ssl.key.location": connection.ssl_keyfile,
            "ssl.key.password": connection.ssl_password,
            "reconnect.backoff.max.ms": 1000,
            "error_cb": self._remember,
            "logger": _quiet_logger(),
        }
        settings = {name: value for name, value in shared.items() if value is not None}
        try:
            return kind(settings | dict(defaults) | connection.options)
        except (KafkaException, TypeError, ValueError) as error:
            cause = connection.without_secrets(self._classify(error)[1])
            raise InvalidDesign(f"[kafka]: {cause}") from None

    def topics(self, names: Iterable[str]) -> dict[str, Topic]:
        found = {}
        with self.translating():
            wanted = TopicCollection(list(names))
            asked = self._admin.describe_topics(wanted, request_timeout=REQUEST_SECONDS)
            for name, answer in asked.items():
                if not _failed_with(answer, KafkaError.UNKNOWN_TOPIC_OR_PART):
                    topic = answer.result()
                    halves = (
                        topic.topic_id.get_most_significant_bits(),
                        topic.topic_id.get_least_significant_bits(),
                    )
                    identity = "".join(f"{half % 2**64:016x}" for half in halves).strip("0")
                    found[name] = Topic(len(topic.partitions), identity or None)
        return found

    def create_topic(
        self, name: str, partitions: int, replicas: int, settings: Mapping[str, str]
    ) -> None:
        with self.translating():
            topic = NewTopic(name, partitions, replicas, config=dict(settings))
            answer = self._admin.create_topics([topic], request_timeout=REQUEST_SECONDS)[name]
            if not _failed_with(answer, KafkaError.TOPIC_ALREADY_EXISTS):
                answer.result()

    def cleanup_policy(self, topic: str) -> str:
        with self.translating():
            resource = ConfigResource(ResourceType.TOPIC, topic)
            asked = self._admin.describe_configs([resource], request_timeout=REQUEST_SECONDS)
            return str(asked[resource].result()["cleanup.policy"].value)

    def offsets(self, partitions: Iterable[Partition], edge: Edge) -> dict[Partition, int]:
        spec = OffsetSpec.earliest() if edge == "start" else OffsetSpec.latest()
        committed = edge == "stable"
        isolation = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
        with self.translating():
            asked = self._admin.list_offsets(
                {TopicPartition(*partition): spec for partition in partitions},
                isolation_level=isolation,
                request_timeout=REQUEST_SECONDS,
            )
            return {
                (at.topic, at.partition): answer.result().offset for at, answer in asked.items()
            }

    def committed(self, group: str, partitions: Iterable[Partition]) -> dict[Partition, int]:
        wanted = ConsumerGroupTopicPartitions(group, [TopicPartition(*each) for each in partitions])
        with self.translating():
            asked = self._admin.list_consumer_group_offsets(
                [wanted], request_timeout=REQUEST_SECONDS
            )
            found = asked[group].result().topic_partitions
        return {(each.topic, each.partition): each.offset for each in found if each.offset >= 0}

    def reader(self, with_headers: bool = False) -> "_Reader":
        return self.opened(_Reader(self, with_headers))

    def membership(self, group: str, topic: str, session_seconds: float) -> "_Membership":
        return self.opened(_Membership(self, group, topic, session_seconds))

    def writer(self, transactional_id: str | None = None) -> "_Writer":
        return self.opened(_Writer(self, transactional_id))

    def _remember(self, error: Any) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._last_error = error

    def _classify(self, error: Exception) -> tuple[type[Exception], str]:
        if not (error.args and isinstance(error.args[0], KafkaError)):
            return Interrupted, str(error)
        code, cause = error.args[0].code(), error.args[0].str()
        if code == KafkaError._LOG_TRUNCATION or "log truncation" in cause:
            return Refusal, f"the broker lost records that were already read ({cause})"
        if code == KafkaError._AUTHENTICATION and "Disconnected" not in cause:
            return BrokerError, f"authentication failed; check the user and password ({cause})"
        if "certificate verify failed" in cause:
            return (
                BrokerError,
                f"the broker's certificate is not trusted; check ssl_cafile ({cause})",
            )
        return BrokerError if code in FATAL_CODES else Interrupted, cause


def _failed_with(answer: Any, code: int) -> bool:
    error = answer.exception()
    return isinstance(error, KafkaException) and error.args[0].code() == code


def _look_up(client: Any, topics: set[str], known: set[str]) -> None:
    """Left to itself, a client takes up to a second to look up a new topic."""
    for topic in topics - known:
        client.list_topics(topic, REQUEST_SECONDS)
        known.add(topic)


def _quiet_logger() -> logging.Logger:
    """Without a logger, librdkafka writes to standard error itself."""
    logger = logging.getLogger("confluent_kafka")
    if not logger.handlers:
        logger.addHandler(logging.NullHandler())
    return logger


class _Reader:
    def __init__(self, client: Client, with_headers: bool) -> None:
        self._client = client
        self._with_headers = with_headers
        self._positions: dict[Partition, int] = {}
        tuning = {
            "group.id": "streaming-ci-reader",  # required, but never joined
            "fetch.wait.max.ms": 50,
            "fetch.queue.backoff.ms": 10,
            # A prefetched record takes several times its size, and this also bounds a fetch.
            "queued.max.messages.kbytes": 1024,
        }
        self._consumer = client.make(Consumer, tuning | _CONSUMING)
        self._known: set[str] = set()

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        self._positions = dict(offsets)
        partitions = [TopicPartition(*partition, offset) for partition, offset in offsets.items()]
        with self._client.translating():
            _look_up(self._consumer, {topic for topic, _ in offsets}, self._known)
            self._consumer.resume(self._consumer.assignment())
            self._consumer.assign(partitions)

    def poll(self, seconds: float) -> dict[Partition, list[Message]]:
        polled: defaultdict[Partition, list[Message]] = defaultdict(list)
        ends = {}
        with self._client.translating():
            with_headers = self._with_headers
            for each in self._consumer.consume(RECORDS_IN_POLL, seconds):
                if (error := each.error()) is None:
                    headers = each.headers() if with_headers else None
                    message = each.offset(), each.timestamp()[1], each.key(), each.value(), headers
                    polled[each.topic(), each.partition()].append(message)
                elif error.code() == KafkaError._PARTITION_EOF:
                    ends[each.topic(), each.partition()] = each.offset()
                else:
                    raise KafkaException(error)
        for partition, messages in polled.items():
            if messages[0][0] < self._positions[partition]:
                raise Interrupted(f"the client delivered records of {partition[0]} twice")
            self._positions[partition] = messages[-1][0] + 1
        for partition, end in ends.items():
            self._positions[partition] = max(self._positions[partition], end)
        return polled

    def position(self, partition: Partition) -> int:
        return self._positions[partition]

    def set_paused(self, partition: Partition, paused: bool) -> None:
        # Pausing drops what was fetched ahead, so say exactly where to go on from.
        with self._client.translating():
            if paused:
                self._consumer.pause([TopicPartition(*partition)])
            else:
                self._consumer.resume([TopicPartition(*partition)])
                self._consumer.seek(TopicPartition(*partition, self._positions[partition]))

    def close(self) -> None:
        self._consumer.close()


class _Membership:
    def __init__(self, client: Client, group: str, topic: str, session_seconds: float) -> None:
        self._client = client
        self._owned: frozenset[int] | None = None
        self.token: Any = None
        timing = {
            "group.id": group,
            "session.timeout.ms": int(session_seconds * 1000),
            "heartbeat.interval.ms": int(min(session_seconds / 4, 1.0) * 1000),
        }
        self._consumer = client.make(Consumer, timing | _CONSUMING)
        with client.translating():
            self._consumer.subscribe([topic], on_assign=self._assigned, on_revoke=self._revoked)

    def poll(self) -> frozenset[int] | None:
        with self._client.translating():
            polled = self._consumer.poll(0.1 if self._owned is None else 0)
            error = None if polled is None else polled.error()
            if error is not None and error.code() != KafkaError._PARTITION_EOF:
                raise KafkaException(error)
        return self._owned

    def close(self) -> None:
        self._consumer.close()

    def _assigned(self, consumer: Any, partitions: list[Any]) -> None:
        # The topic is only there to be owned.
        consumer.assign(
            [TopicPartition(each.topic, each.partition, OFFSET_END) for each in partitions]
        )
        consumer.pause(partitions)
        self.token = consumer.consumer_group_metadata()
        self._owned = frozenset(each.partition for each in partitions)

    def _revoked(self, consumer: Any, partitions: list[Any]) -> None:
        self._owned = None


class _Writer:
    def __init__(self, client: Client, transactional_id: str | None) -> None:
        self._client = client
        tuning: dict[str, Any] = {
            "compression.type": "zstd",
            "message.max.bytes": LARGEST_REQUEST,
            "batch.size": 1 << 19,
            "retry.backoff.ms": 20,
        }
        if transactional_id is None:
            tuning["message.timeout.ms"] = 120_000
        else:
            tuning["transactional.id"] = transactional_id
        self._producer = client.make(Producer, tuning | _PRODUCING)
        self._known: set[str] = set()
        if transactional_id is not None:
            with client.translating():
                self._producer.init_transactions(REQUEST_SECONDS)

    def write(self, records: Sequence[Outgoing]) -> list[int | Exception]:
        results: list[int | Exception] = [Interrupted("no answer from Kafka")] * len(records)

        def delivered(index: int, error: Any, message: Any) -> None:
            failure = error and self._client.translated(KafkaException(error))
            results[index] = failure or message.offset()

        with self._client.translating():
            _look_up(self._producer, {record.topic for record in records}, self._known)
            for index, (topic, key, value, partition, headers) in enumerate(records):
                if len(self._producer) >= 50_000:
                    self._producer.flush()
                place = -1 if partition is None else partition
                self._producer.produce(
                    topic, value, key, place, partial(delivered, index), headers=list(headers)
                )
            self._producer.flush()
        return results

    def begin(self) -> None:
        with self._client.translating():
            self._producer.begin_transaction()

    def commit(self, offsets: Mapping[Partition, int], token: Any) -> None:
        wrapped = [TopicPartition(*partition, offset) for partition, offset in offsets.items()]
        with self._client.translating():
            self._producer.send_offsets_to_transaction(wrapped, token, REQUEST_SECONDS)
            self._producer.commit_transaction(REQUEST_SECONDS)

    def close(self) -> None:
        self._producer.purge()
        self._producer = None  # its threads end when it is freed
