"""The default client: kafka-python 3."""

import contextlib
import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition, errors
from kafka.admin import ConfigResource, OffsetSpec
from kafka.consumer.subscription_state import ConsumerRebalanceListener
from kafka.coordinator.assignors.range import RangePartitionAssignor
from kafka.structs import MemberState, OffsetAndMetadata

from streaming_ci._errors import InvalidDesign
from streaming_ci._text import unknown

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
from ._kafka_python_mends import BootstrapWatch, MendedRecords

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
_KINDS = (KafkaAdminClient, KafkaConsumer, KafkaProducer)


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


class Client(Cluster):
    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        logger = logging.getLogger("kafka")
        if logger.getEffectiveLevel() < logging.INFO:
            logger.setLevel(logging.INFO)  # its DEBUG lines hold the password
        self._admin = self.opened(self.make(KafkaAdminClient))

    def make(self, kind: Any, **defaults: Any) -> Any:
        connection = self.connection
        shared = {
            "bootstrap_servers": connection.servers.split(","),
            "client_id": "streaming-ci",
            "security_protocol": connection.security_protocol,
            "sasl_mechanism": connection.sasl_mechanism,
            "sasl_plain_username": connection.sasl_username,
            "sasl_plain_password": connection.sasl_password,
            "ssl_cafile": connection.ssl_cafile,
            "ssl_certfile": connection.ssl_certfile,
            "ssl_keyfile": connection.ssl_keyfile,
            "ssl_password": connection.ssl_password,
            "allow_auto_create_topics": False,
            "bootstrap_timeout_ms": CONNECT_SECONDS * 1000,
            "request_timeout_ms": REQUEST_SECONDS * 1000,
            "reconnect_backoff_max_ms": 1000,
            "metrics_enabled": False,
        }
        settings = shared | defaults | connection.options
        with self.translating(), BootstrapWatch() as watch:
            try:
                return kind(**{k: v for k, v in settings.items() if k in kind.DEFAULT_CONFIG})
            except errors.KafkaTimeoutError:
                raise watch.cause() from None
            except (errors.KafkaConfigurationError, ValueError, TypeError) as error:
                raise InvalidDesign(connection.without_secrets(f"[kafka]: {error}")) from None

    def topics(self, names: Iterable[str]) -> dict[str, Topic]:
        found = {}
        with self.translating():
            for topic in self._admin.describe_topics(list(names)):
                if not topic["error_code"]:
                    identity = str(topic.get("topic_id") or "").replace("-", "").strip("0")
                    found[topic["name"]] = Topic(len(topic["partitions"]), identity or None)
                elif topic["error_code"] != errors.UnknownTopicOrPartitionError.errno:
                    raise errors.for_code(topic["error_code"])(topic["name"])
        return found

    def create_topic(
        self, name: str, partitions: int, replicas: int, settings: Mapping[str, str]
    ) -> None:
        topic = {"num_partitions": partitions, "replication_factor": replicas, "configs": settings}
        with self.translating(), contextlib.suppress(errors.TopicAlreadyExistsError):
            self._admin.create_topics({name: topic})

    def cleanup_policy(self, topic: str) -> str:
        with self.translating():
            resource = ConfigResource("topic", topic, {"cleanup.policy": None})
            found = self._admin.describe_configs([resource], config_filter="all")
            return str(
                found.get("topic", {}).get(topic, {}).get("cleanup.policy", {}).get("value", "")
            )

    def offsets(self, partitions: Iterable[Partition], edge: Edge) -> dict[Partition, int]:
        spec = OffsetSpec.EARLIEST if edge == "start" else OffsetSpec.LATEST
        isolation = "read_committed" if edge == "stable" else "read_uncommitted"
        wanted = {TopicPartition(*partition): spec for partition in partitions}
        with self.translating():
            found = self._admin.list_partition_offsets(wanted, isolation_level=isolation)
            return {(each.topic, each.partition): found[each].offset for each in wanted}

    def committed(self, group: str, partitions: Iterable[Partition]) -> dict[Partition, int]:
        wanted = [TopicPartition(*partition) for partition in partitions]
        with self.translating():
            found = self._admin.list_group_offsets({group: wanted})[group]
        return {tuple(where): each.offset for where, each in found.items() if each.offset >= 0}

    def reader(self, with_headers: bool = False) -> "_Reader":
        return self.opened(_Reader(self, with_headers))

    def membership(self, group: str, topic: str, session_seconds: float) -> "_Membership":
        return self.opened(_Membership(self, group, topic, session_seconds))

    def writer(self, transactional_id: str | None = None) -> "_Writer":
        writer = self.opened(_Writer(self, transactional_id))
        if transactional_id is not None:
            with self.translating():
                writer.producer.init_transactions()
        return writer

    def _classify(self, error: Exception) -> tuple[type[Exception], str]:
        cause = str(error) or type(error).__name__
        if isinstance(error, errors.LogTruncationError):
            return Refusal, f"the broker lost records that were already read ({cause})"
        if isinstance(error, errors.SaslAuthenticationFailedError):
            return BrokerError, f"authentication failed; check the user and password ({cause})"
        if "CERTIFICATE_VERIFY_FAILED" in cause:
            return (
                BrokerError,
                f"the broker's certificate is not trusted; check ssl_cafile ({cause})",
            )
        fatal = isinstance(error, errors.BrokerResponseError) and error.errno in FATAL_CODES
        return BrokerError if fatal else Interrupted, cause


class _Reader:
    def __init__(self, client: Client, with_headers: bool) -> None:
        self._client = client
        self._with_headers = with_headers
        # One fetch is in flight for each broker, so a long wait would hold up resumed partitions.
        self._consumer = client.make(
            KafkaConsumer, fetch_max_wait_ms=50, max_poll_records=RECORDS_IN_POLL, **_CONSUMING
        )
        self._consumer._fetcher.PartitionRecords = MendedRecords

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        with self._client.translating():
            self._consumer.assign([TopicPartition(*partition) for partition in offsets])
            for partition, offset in offsets.items():
                self._consumer.seek(TopicPartition(*partition), offset)
                self.set_paused(partition, False)

    def poll(self, seconds: float) -> dict[Partition, list[Message]]:
        with self._client.translating():
            polled = self._consumer.poll(seconds * 1000)
        wanted = self._with_headers
        return {
            partition: [
                (
                    each.offset,
                    each.timestamp,
                    each.key,
                    each.value,
                    each.headers if wanted else None,
                )
                for each in records
            ]
            for partition, records in polled.items()
        }

    def position(self, partition: Partition) -> int:
        with self._client.translating():
            return int(self._consumer.position(TopicPartition(*partition), timeout_ms=1000))

    def set_paused(self, partition: Partition, paused: bool) -> None:
        (self._consumer.pause if paused else self._consumer.resume)(TopicPartition(*partition))

    def close(self) -> None:
        self._consumer.close(autocommit=False, timeout_ms=1000)


class _Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, client: Client, group: str, topic: str, session_seconds: float) -> None:
        self._client = client
        self._owned: frozenset[int] | None = None
        self.token: Any = None
        self._consumer = client.make(
            KafkaConsumer,
            group_id=group,
            session_timeout_ms=int(session_seconds * 1000),
            heartbeat_interval_ms=int(min(session_seconds / 4, 1.0) * 1000),
            **_CONSUMING,
        )
        with client.translating():
            self._consumer.subscribe([topic], listener=self)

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
        with self._client.translating():
            if self._owned is not None:
                self._consumer.poll(0)
            if not self._stable():
                # A join that ends between polls is thrown away, so stay inside one. If new
                # metadata began it, the client also forgets to join again unless it is told.
                self._consumer._coordinator.request_rejoin()
                self._consumer.poll(300)
            return self._owned if self._stable() else None

    def close(self) -> None:
        self._consumer.close(autocommit=False, timeout_ms=2000)

    def _stable(self) -> bool:
        return (
            self._owned is not None and self._consumer.group_metadata().state == MemberState.STABLE
        )


class _Writer:
    def __init__(self, client: Client, transactional_id: str | None) -> None:
        self._client = client
        self.producer = client.make(
            KafkaProducer,
            transactional_id=transactional_id,
            enable_idempotence=True,
            compression_type="zstd",
            batch_size=1 << 17,
            linger_ms=20,
            retry_backoff_ms=20,
            max_block_ms=REQUEST_SECONDS * 1000,
            max_request_size=LARGEST_REQUEST,
        )

    def write(self, records: Sequence[Outgoing]) -> list[int | Exception]:
        futures: list[Any] = []
        try:
            for topic, key, value, partition, headers in records:
                futures.append(self.producer.send(topic, value, key, list(headers), partition))
        except Exception as error:
            unsent = [self._client.translated(error)] * (len(records) - len(futures))
        else:
            unsent = []
        with self._client.translating():
            self.producer.flush()
        return [*map(self._result, futures), *unsent]

    def begin(self) -> None:
        with self._client.translating():
            self.producer.begin_transaction()

    def commit(self, offsets: Mapping[Partition, int], token: Any) -> None:
        wrapped = {TopicPartition(*where): OffsetAndMetadata(at) for where, at in offsets.items()}
        with self._client.translating():
            self.producer.send_offsets_to_transaction(wrapped, token)
            self.producer.commit_transaction()

    def close(self) -> None:
        try:
            self.producer.close(timeout=0.5)
        except errors.KafkaError:  # closing flushes first, and gives up if that fails
            self.producer._sender.force_close()
            self.producer._closed = True

    def _result(self, future: Any) -> int | Exception:
        try:
            return int(future.get(REQUEST_SECONDS).offset)
        except Exception as error:
            return self._client.translated(error)
