"""The faster client: confluent-kafka, on librdkafka."""

import itertools
import logging
import operator
import time
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from confluent_kafka import (
    OFFSET_END,
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Producer,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka import Message as Record
from confluent_kafka.admin import AdminClient, ConfigResource, OffsetSpec, ResourceType
from confluent_kafka.cimpl import NewTopic

from streaming_ci._base.errors import InvalidDesign

from ..._config import Connection
from .errors import BAD_LOGIN, UNSUPPORTED_CODEC, Diagnosis, Interrupted
from .protocol import (
    CONNECT_SECONDS,
    DELIVERY_SECONDS,
    LARGEST_REQUEST,
    RECORDS_IN_POLL,
    Edge,
    Message,
    Outgoing,
    Partition,
    Seat,
    Topic,
)
from .tokens import Tokens

CODEC_OPTION = '"compression.type"'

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


def diagnose(error: Exception) -> Diagnosis:
    if not (error.args and isinstance(error.args[0], KafkaError)):
        return Diagnosis(str(error))
    code, cause = error.args[0].code(), error.args[0].str()
    if code == KafkaError._AUTHENTICATION and "Disconnected" not in cause:
        code = BAD_LOGIN
    elif code == KafkaError._NOT_IMPLEMENTED and "ecompression" in cause:
        code = UNSUPPORTED_CODEC
    return Diagnosis(cause, code, code == KafkaError._LOG_TRUNCATION or "log truncation" in cause)


class Client:
    def __init__(self, connection: Connection, tokens: Tokens | None) -> None:
        self._connection, self._tokens = connection, tokens
        self.timeout = connection.seconds("request_timeout")
        self._errors: deque[Any] = deque(maxlen=1)
        self._askers: dict[str, Any] = {}
        # It would otherwise go on asking an old leader for offsets, for 15 minutes.
        self._admin = self.make(AdminClient, {"metadata.max.age.ms": 1000})
        deadline = time.monotonic() + CONNECT_SECONDS
        while True:
            try:
                self._admin.describe_cluster(request_timeout=1).result()
                return
            except KafkaException as error:
                self._admin.poll(0)  # the cause comes by callback
                failure = KafkaException(*self._errors) if self._errors else error
            if diagnose(failure).failure(CODEC_OPTION)[0] is not Interrupted:
                raise failure
            if time.monotonic() > deadline:
                raise failure

    def make(self, kind: Any, defaults: Mapping[str, Any]) -> Any:
        connection = self._connection
        shared = {
            "bootstrap.servers": connection.servers,
            "client.id": "streaming-ci",
            "security.protocol": connection.security_protocol,
            "sasl.mechanism": connection.sasl_mechanism,
            "sasl.username": connection.sasl_username,
            "sasl.password": connection.sasl_password,
            "oauth_cb": self._tokens and partial(_token, self._tokens, connection.oauth_extensions),
            "ssl.ca.location": connection.ssl_cafile,
            "ssl.certificate.location": connection.ssl_certfile,
            "ssl.key.location": connection.ssl_keyfile,
            "ssl.key.password": connection.ssl_password,
            "reconnect.backoff.max.ms": 1000,
            # A frozen broker takes connections and requests, and answers none.
            "socket.timeout.ms": int(self.timeout * 1000),
            "socket.connection.setup.timeout.ms": int(self.timeout * 1000),
            "error_cb": partial(_remember, self._errors),
            "logger": _quiet_logger(),
        }
        settings = {name: value for name, value in shared.items() if value is not None}
        try:
            return kind(settings | dict(defaults) | connection.options)
        except (KafkaException, TypeError, ValueError) as error:
            raise InvalidDesign(f"[kafka]: {diagnose(error).cause}") from None

    def topics(self, names: Sequence[str]) -> dict[str, Topic]:
        found = {}
        asked = self._admin.describe_topics(TopicCollection(names), request_timeout=self.timeout)
        for name, answer in asked.items():
            error = answer.exception()
            if error is None or diagnose(error).code != KafkaError.UNKNOWN_TOPIC_OR_PART:
                topic = answer.result()
                halves = (
                    topic.topic_id.get_most_significant_bits(),
                    topic.topic_id.get_least_significant_bits(),
                )
                identity = "".join(f"{half % 2**64:016x}" for half in halves).strip("0")
                found[name] = Topic(len(topic.partitions), identity or None)
        return found

    def create_topic(
        self, name: str, partitions: int, replicas: int, settings: Mapping[str, str], dry: bool
    ) -> None:
        topic = NewTopic(name, partitions, replicas, config=dict(settings))
        self._admin.create_topics([topic], request_timeout=self.timeout, validate_only=dry)[
            name
        ].result()

    def operations(self, topic: str) -> set[str]:
        asked = self._admin.describe_topics(
            TopicCollection([topic]),
            request_timeout=self.timeout,
            include_authorized_operations=True,
        )
        return {each.name for each in asked[topic].result().authorized_operations or ()}

    def group_state(self, group: str) -> str | None:
        # Describing the group would go through its coordinator, which has the crash of `committed`.
        found = self._admin.list_consumer_groups(request_timeout=self.timeout).result().valid
        state = next((each.state.name for each in found if each.group_id == group), "UNKNOWN")
        return None if state == "UNKNOWN" else state

    def cleanup_policy(self, topic: str) -> str | None:
        resource = ConfigResource(ResourceType.TOPIC, topic)
        asked = self._admin.describe_configs([resource], request_timeout=self.timeout)
        entry = asked[resource].result().get("cleanup.policy")
        return None if entry is None else entry.value

    def offsets(self, partitions: Sequence[Partition], edge: Edge) -> dict[Partition, int]:
        spec = OffsetSpec.earliest() if edge == "start" else OffsetSpec.latest()
        committed = edge == "stable"
        isolation = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
        asked = self._admin.list_offsets(
            {TopicPartition(*partition): spec for partition in partitions},
            isolation_level=isolation,
            request_timeout=self.timeout,
        )
        return {(at.topic, at.partition): answer.result().offset for at, answer in asked.items()}

    def committed(self, group: str, partitions: Sequence[Partition]) -> dict[Partition, int]:
        # The admin client's way to ask crashes the process when the coordinator has moved.
        if group not in self._askers:
            # Read-committed would wait for the open transaction of a worker that has died.
            settings = _CONSUMING | {"group.id": group, "isolation.level": "read_uncommitted"}
            self._askers[group] = self.make(Consumer, settings)
        wanted = [TopicPartition(*each) for each in partitions]
        found = self._askers[group].committed(wanted, self.timeout)
        for each in found:
            if each.error is not None:
                raise KafkaException(each.error)
        return {(each.topic, each.partition): each.offset for each in found}

    def consumer(self, group: str, with_headers: bool) -> "_Consumer":
        return _Consumer(self, group, with_headers)

    def member(self, seat: Seat) -> "_Member":
        return _Member(self, seat)

    def producer(self, transactional_id: str | None) -> "_Producer":
        return _Producer(self, transactional_id)

    def close(self) -> None:
        self._admin = None  # its threads end when it is freed
        for asker in self._askers.values():
            asker.close()


def _token(tokens: Tokens, extensions: dict[str, str], _: str) -> tuple[Any, ...]:
    return *tokens.current(), "streaming-ci", extensions


def _remember(errors: deque[Any], error: Any) -> None:
    if error.code() != KafkaError._ALL_BROKERS_DOWN:
        errors.append(error)


def _look_up(client: Any, topics: set[str], known: set[str], seconds: float) -> None:
    """Left to itself, a client takes up to a second to look up a new topic."""
    for topic in topics - known:
        client.list_topics(topic, seconds)
        known.add(topic)


def _quiet_logger() -> logging.Logger:
    """Without a logger, librdkafka writes to standard error itself."""
    logger = logging.getLogger("confluent_kafka")
    if not logger.handlers:
        logger.addHandler(logging.NullHandler())
    return logger


class _Consumer:
    def __init__(self, client: Client, group: str, with_headers: bool) -> None:
        self._timeout = client.timeout
        self._with_headers = with_headers
        self._ends: dict[Partition, int] = {}
        tuning = {
            "group.id": group,
            "fetch.wait.max.ms": 50,
            "fetch.queue.backoff.ms": 10,
            # A prefetched record takes several times its size, and this also bounds a fetch.
            "queued.max.messages.kbytes": 4096,
            # This also bounds what zstd may unpack to, and a batch past it could never be read.
            "receive.message.max.bytes": 2**31 - 1,
        }
        self._consumer = client.make(Consumer, tuning | _CONSUMING)
        self._known: set[str] = set()

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        self._ends = {}
        _look_up(self._consumer, {topic for topic, _ in offsets}, self._known, self._timeout)
        self._consumer.resume(self._consumer.assignment())
        self._consumer.assign([TopicPartition(*at, offset) for at, offset in offsets.items()])

    def poll(self, seconds: float) -> dict[Partition, list[Message]]:
        """By maps and not a loop, since this is a third of all that a record costs."""
        records = self._consumer.consume(RECORDS_IN_POLL, seconds)
        if events := [each for each in records if each.error() is not None]:
            for each in events:
                if each.error().code() != KafkaError._PARTITION_EOF:
                    raise KafkaException(each.error())
                self._ends[each.topic(), each.partition()] = each.offset()
            records = [each for each in records if each.error() is None]
        messages = map(
            Message,
            map(Record.offset, records),
            map(operator.itemgetter(1), map(Record.timestamp, records)),
            map(Record.key, records),
            map(Record.value, records),
            map(Record.headers, records) if self._with_headers else itertools.repeat(None),
        )
        polled: defaultdict[Partition, list[Message]] = defaultdict(list)
        for at, run in itertools.groupby(
            zip(map(Record.topic, records), map(Record.partition, records), strict=True)
        ):
            polled[at] += itertools.islice(messages, len(list(run)))
        return polled

    def positions(self) -> dict[Partition, int]:
        return self._ends

    def pause(self, partition: Partition) -> None:
        self._consumer.pause([TopicPartition(*partition)])

    def resume(self, partition: Partition, offset: int) -> None:
        # Pausing drops what was fetched ahead, so say exactly where to go on from.
        self._consumer.resume([TopicPartition(*partition)])
        self._consumer.seek(TopicPartition(*partition, offset))

    def close(self) -> None:
        self._consumer.close()


class _Member:
    def __init__(self, client: Client, seat: Seat) -> None:
        self._owned: frozenset[int] | None = None
        self.token: Any = None
        timing = {
            "group.id": seat.group,
            "group.instance.id": seat.name,
            "session.timeout.ms": int(seat.session_seconds * 1000),
            "heartbeat.interval.ms": int(seat.heartbeat_seconds * 1000),
        }
        self._consumer = client.make(Consumer, timing | _CONSUMING)
        self._consumer.subscribe([seat.topic], on_assign=self._assigned, on_revoke=self._revoked)

    def poll(self) -> frozenset[int] | None:
        polled = self._consumer.poll(0.1 if self._owned is None else 0)
        error = None if polled is None else polled.error()
        if error is not None and error.code() != KafkaError._PARTITION_EOF:
            raise KafkaException(error)
        return self._owned

    def close(self) -> None:
        # A named member keeps its seat on closing, unless it has given up its partitions first.
        self._consumer.unsubscribe()
        self._consumer.poll(0.1)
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


class _Producer:
    def __init__(self, client: Client, transactional_id: str | None) -> None:
        self._timeout = client.timeout
        tuning: dict[str, Any] = {
            "compression.type": "zstd",
            "message.max.bytes": LARGEST_REQUEST,
            "batch.size": 1 << 19,
            "retry.backoff.ms": 20,
        }
        if transactional_id is None:
            tuning["message.timeout.ms"] = DELIVERY_SECONDS * 1000
        else:
            tuning["transactional.id"] = transactional_id
        self._producer = client.make(Producer, tuning | _PRODUCING)
        self._known: set[str] = set()

    def fence(self) -> None:
        self._producer.init_transactions(self._timeout)

    def begin(self) -> None:
        self._producer.begin_transaction()

    def write(self, records: Sequence[Outgoing]) -> list[int | Exception]:
        results: list[int | Exception] = [Interrupted("a record was not confirmed")] * len(records)

        def delivered(index: int, error: Any, message: Any) -> None:
            offset = message.offset()
            results[index] = KafkaException(error) if error else -1 if offset is None else offset

        _look_up(self._producer, {record.topic for record in records}, self._known, self._timeout)
        try:
            for index, (topic, key, value, partition, headers) in enumerate(records):
                if len(self._producer) >= 50_000:
                    self._producer.flush()
                place = -1 if partition is None else partition
                self._producer.produce(
                    topic, value, key, place, partial(delivered, index), headers=list(headers)
                )
        except (KafkaException, BufferError) as error:
            results[index:] = [error] * (len(records) - index)
        self._producer.flush()
        return results

    def commit(self, offsets: Mapping[Partition, int], token: Any) -> None:
        wrapped = [TopicPartition(*partition, offset) for partition, offset in offsets.items()]
        self._producer.send_offsets_to_transaction(wrapped, token, self._timeout)
        self._producer.commit_transaction(self._timeout)

    def close(self) -> None:
        self._producer.purge()
        self._producer = None  # its threads end when it is freed
