"""The default client: kafka-python 3."""

import functools
import logging
import random
from collections.abc import Mapping, Sequence
from typing import Any

from kafka import KafkaConsumer, KafkaProducer, TopicPartition, errors
from kafka.admin import ConfigResource, OffsetSpec
from kafka.consumer.subscription_state import ConsumerRebalanceListener
from kafka.coordinator.assignors.range import RangePartitionAssignor
from kafka.net.sasl.oauth import AbstractTokenProvider
from kafka.structs import MemberState, OffsetAndMetadata

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import unknown

from ..._config import Connection
from .errors import FATAL_CODES, UNSUPPORTED_CODEC, Diagnosis
from .kafka_python_workarounds import BootstrapWatch, MendedAdmin, MendedRecords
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

CODEC_OPTION = "compression_type"

_GLANCE_SECONDS = 2
_CONSUMING = {
    "auto_offset_reset": "none",
    "enable_auto_commit": False,
    "isolation_level": "read_committed",
    "partition_assignment_strategy": (RangePartitionAssignor,),
}
FIXED_OPTIONS = {
    *_CONSUMING,
    *("allow_auto_create_topics", "bootstrap_servers", "group_id", "group_instance_id"),
    *("acks", "enable_idempotence", "partitioner", "retries", "transactional_id"),
    *("key_deserializer", "key_serializer", "value_deserializer", "value_serializer"),
}
_KINDS = (MendedAdmin, KafkaConsumer, KafkaProducer)


def check_options(options: Mapping[str, Any]) -> None:
    defaults = {name: value for kind in _KINDS for name, value in kind.DEFAULT_CONFIG.items()}
    for name, value in options.items():
        if name not in defaults:
            raise InvalidDesign(
                f"[kafka.options]: {unknown('kafka-python option', name, defaults)}"
            )
        if isinstance(defaults[name], int | float) and not isinstance(value, int | float):
            raise InvalidDesign(
                f"[kafka.options]: {name} must be like its default, {defaults[name]}"
            )


def diagnose(error: Exception) -> Diagnosis:
    code = error.errno if isinstance(error, errors.BrokerResponseError) else None
    if isinstance(error, errors.UnsupportedCodecError):
        code = UNSUPPORTED_CODEC
    truncated = isinstance(error, errors.LogTruncationError)
    return Diagnosis(str(error) or type(error).__name__, code, truncated)


class Client:
    def __init__(self, connection: Connection, tokens: Tokens | None) -> None:
        self._connection = connection
        self._provider = tokens and _TokenProvider(tokens, connection.oauth_extensions)
        self.timeout = connection.seconds("request_timeout")
        logger = logging.getLogger("kafka")
        if logger.getEffectiveLevel() < logging.INFO:
            logger.setLevel(logging.INFO)  # its DEBUG lines hold the password
        self._admin = self._connect(connection.servers.split(","))

    def _connect(self, servers: list[str]) -> Any:
        # Without fresh metadata it does not know a broker that has come back.
        connect = functools.partial(self.make, MendedAdmin, metadata_max_age_ms=1000)
        # Given several, the client picks one and may spend all its time there, if that is frozen.
        for server in random.sample(servers, min(len(servers), 3)) if len(servers) > 1 else ():
            self._servers = [server]
            try:
                return connect(bootstrap_timeout_ms=_GLANCE_SECONDS * 1000)
            except Exception as error:
                if isinstance(error, InvalidDesign) or diagnose(error).code in FATAL_CODES:
                    raise
        self._servers = servers
        return connect()

    def make(self, kind: Any, **defaults: Any) -> Any:
        connection = self._connection
        shared = {
            "bootstrap_servers": self._servers,
            "client_id": "streaming-ci",
            "security_protocol": connection.security_protocol,
            "sasl_mechanism": connection.sasl_mechanism,
            "sasl_plain_username": connection.sasl_username,
            "sasl_plain_password": connection.sasl_password,
            "sasl_oauth_token_provider": self._provider,
            "ssl_cafile": connection.ssl_cafile,
            "ssl_certfile": connection.ssl_certfile,
            "ssl_keyfile": connection.ssl_keyfile,
            "ssl_password": connection.ssl_password,
            "allow_auto_create_topics": False,
            "bootstrap_timeout_ms": CONNECT_SECONDS * 1000,
            "request_timeout_ms": int(self.timeout * 1000),
            "reconnect_backoff_max_ms": 1000,
            "metrics_enabled": False,
        }
        settings = shared | defaults | connection.options
        with BootstrapWatch() as watch:
            try:
                return kind(**{k: v for k, v in settings.items() if k in kind.DEFAULT_CONFIG})
            except errors.KafkaTimeoutError:
                raise watch.cause() from None
            except (errors.KafkaConfigurationError, ValueError, TypeError) as error:
                raise InvalidDesign(f"[kafka]: {error}") from None

    def topics(self, names: Sequence[str]) -> dict[str, Topic]:
        found = {}
        for topic in self._admin.describe_topics(names):
            if not topic["error_code"]:
                identity = str(topic.get("topic_id") or "").replace("-", "").strip("0")
                found[topic["name"]] = Topic(len(topic["partitions"]), identity or None)
            elif topic["error_code"] != errors.UnknownTopicOrPartitionError.errno:
                raise errors.for_code(topic["error_code"])(topic["name"])
        return found

    def create_topic(
        self, name: str, partitions: int, replicas: int, settings: Mapping[str, str], dry: bool
    ) -> None:
        topic = {"num_partitions": partitions, "replication_factor": replicas, "configs": settings}
        (answer,) = self._admin.create_topics({name: topic}, validate_only=dry, raise_errors=False)[
            "topics"
        ]
        if answer["error_code"]:
            raise errors.for_code(answer["error_code"])(answer.get("error_message") or name)

    def operations(self, topic: str) -> set[str]:
        return set(self._admin.describe_topics([topic])[0].get("authorized_operations") or ())

    def group_state(self, group: str) -> str | None:
        states = {each["group_id"]: each.get("group_state") for each in self._admin.list_groups()}
        return states.get(group) or None

    def cleanup_policy(self, topic: str) -> str | None:
        resource = ConfigResource("topic", topic, {"cleanup.policy": None})
        found = self._admin.describe_configs([resource], config_filter="all")
        policy: str | None = found["topic"][topic].get("cleanup.policy", {}).get("value")
        return policy

    def offsets(self, partitions: Sequence[Partition], edge: Edge) -> dict[Partition, int]:
        spec = OffsetSpec.EARLIEST if edge == "start" else OffsetSpec.LATEST
        isolation = "read_committed" if edge == "stable" else "read_uncommitted"
        wanted = {TopicPartition(*partition): spec for partition in partitions}
        found = self._admin.list_partition_offsets(wanted, isolation_level=isolation)
        return {at: each.offset for at, each in found.items()}

    def committed(self, group: str, partitions: Sequence[Partition]) -> dict[Partition, int]:
        wanted = [TopicPartition(*partition) for partition in partitions]
        found = self._admin.list_group_offsets({group: wanted})[group]
        return {at: each.offset for at, each in found.items()}

    def consumer(self, group: str, with_headers: bool) -> "_Consumer":
        return _Consumer(self, with_headers)

    def member(self, seat: Seat) -> "_Member":
        return _Member(self, seat)

    def producer(self, transactional_id: str | None) -> "_Producer":
        return _Producer(self, transactional_id)

    def close(self) -> None:
        self._admin.close()


class _TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, tokens: Tokens, extensions: dict[str, str]) -> None:
        self._tokens, self._extensions = tokens, extensions

    def token(self) -> str:
        return self._tokens.current()[0]

    def extensions(self) -> dict[str, str]:
        return self._extensions


class _Consumer:
    def __init__(self, client: Client, with_headers: bool) -> None:
        self._with_headers = with_headers
        self._consumer = client.make(
            KafkaConsumer,
            # One fetch is in flight for each broker, so a long wait holds up resumed partitions.
            fetch_max_wait_ms=50,
            fetch_max_bytes=4 << 20,  # so that a slow link brings one within the timeout
            max_poll_records=RECORDS_IN_POLL,
            **_CONSUMING,
        )
        self._consumer._fetcher.PartitionRecords = MendedRecords

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        self._consumer.assign([TopicPartition(*partition) for partition in offsets])
        for partition, offset in offsets.items():
            self._consumer.seek(TopicPartition(*partition), offset)
            self.resume(partition, offset)

    def poll(self, seconds: float) -> dict[Partition, list[Message]]:
        headers = self._with_headers
        return {
            partition: [
                Message(at.offset, at.timestamp, at.key, at.value, at.headers if headers else None)
                for at in records
            ]
            for partition, records in self._consumer.poll(seconds * 1000).items()
        }

    def positions(self) -> dict[Partition, int]:
        # `position()` would wait for each partition whose leader is changing.
        states = self._consumer._subscription.assignment.items()
        return {at: state.position.offset for at, state in states if state.position is not None}

    def pause(self, partition: Partition) -> None:
        self._consumer.pause(TopicPartition(*partition))

    def resume(self, partition: Partition, offset: int) -> None:
        self._consumer.resume(TopicPartition(*partition))

    def close(self) -> None:
        self._consumer.close(autocommit=False, timeout_ms=1000)


class _Member(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, client: Client, seat: Seat) -> None:
        self._owned: frozenset[int] | None = None
        self.token: Any = None
        self._consumer = client.make(
            KafkaConsumer,
            group_id=seat.group,
            group_instance_id=seat.name,
            session_timeout_ms=int(seat.session_seconds * 1000),
            heartbeat_interval_ms=int(seat.heartbeat_seconds * 1000),
            **_CONSUMING,
        )
        # A leader that has yet to hear of the topic would assign it to nobody, and stand by.
        heard = self._consumer._cluster.add_topic(seat.topic)
        self._consumer._net.run(self._consumer._manager.wait_for, heard, client.timeout * 1000)
        self._consumer.subscribe([seat.topic], listener=self)

    # Both run on the client's I/O thread, where nothing may block.
    def on_partitions_revoked(self, revoked: Any) -> None:
        self._owned = None

    def on_partitions_assigned(self, assigned: Any) -> None:
        for partition in assigned:  # the topic is only there to be owned
            self._consumer.seek(partition, 0)
            self._consumer.pause(partition)
        # After an eviction the live value resets to a generation that the broker does not fence.
        self.token = self._consumer.group_metadata()
        self._owned = frozenset(each.partition for each in assigned)

    def poll(self) -> frozenset[int] | None:
        if self._owned is not None:
            self._consumer.poll(0)
        if not self._stable():
            # A join that ends between polls is thrown away, so stay inside one. If new
            # metadata began it, the client also forgets to join again unless it is told.
            self._consumer._coordinator.request_rejoin()
            self._consumer.poll(300)
        return self._owned if self._stable() else None

    def close(self) -> None:
        self._consumer._coordinator.is_dynamic_member = lambda: True  # only such a one leaves
        self._consumer.close(autocommit=False, timeout_ms=2000)

    def _stable(self) -> bool:
        return (
            self._owned is not None and self._consumer.group_metadata().state == MemberState.STABLE
        )


class _Producer:
    def __init__(self, client: Client, transactional_id: str | None) -> None:
        self._producer = client.make(
            KafkaProducer,
            transactional_id=transactional_id,
            enable_idempotence=True,
            compression_type="zstd",
            batch_size=1 << 17,
            linger_ms=20,
            retry_backoff_ms=20,
            max_block_ms=int(client.timeout * 1000),
            delivery_timeout_ms=DELIVERY_SECONDS * 1000,
            max_request_size=LARGEST_REQUEST,
        )

    def fence(self) -> None:
        self._producer.init_transactions()

    def begin(self) -> None:
        self._producer.begin_transaction()

    def write(self, records: Sequence[Outgoing]) -> list[int | Exception]:
        futures, unsent = [], []
        try:
            for topic, key, value, partition, headers in records:
                futures.append(self._producer.send(topic, value, key, list(headers), partition))
        except Exception as error:
            unsent = [error] * (len(records) - len(futures))
        self._producer.flush()
        return [*map(_outcome, futures), *unsent]

    def commit(self, offsets: Mapping[Partition, int], token: Any) -> None:
        wrapped = {TopicPartition(*where): OffsetAndMetadata(at) for where, at in offsets.items()}
        self._producer.send_offsets_to_transaction(wrapped, token)
        self._producer.commit_transaction()

    def close(self) -> None:
        try:
            self._producer.close(timeout=0.5)
        except errors.KafkaError:  # closing flushes first, and gives up if that fails
            self._producer._sender.force_close()
            self._producer._closed = True


def _outcome(future: Any) -> int | Exception:
    try:
        return int(future.get().offset)
    except Exception as error:
        return error
