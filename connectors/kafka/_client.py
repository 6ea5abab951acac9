"""The little that we ask of a Kafka client, and how its failures are told apart."""

import contextlib
import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

from streaming_ci._checks import choice
from streaming_ci._errors import InvalidDesign

from .._extras import require
from .._failures import BrokerError, Refusal
from .._settings import Connection

Partition = tuple[str, int]
# Offset, timestamp in milliseconds, key, value and, if the reader was asked for them, headers.
Message = tuple[int, int, bytes | None, bytes | None, Sequence[tuple[str, bytes]] | None]
# Gives the committed records of a partition from one offset up to another.
ReadRange = Callable[[Partition, int, int], Iterable[Message]]
# "stable" is the read-committed end, and "end" counts open transactions too.
Edge = Literal["start", "stable", "end"]

# Each client's module, and the extra and package that it needs.
CLIENTS = {
    "kafka-python": ("._kafka_python", None),
    "confluent": ("._confluent", ("confluent", "confluent_kafka")),
}

# On a report: the saved experiment, from which `serve` works out contrasts that the report lacks.
STATE_HEADER = "saved-experiment"

CONNECT_SECONDS = 10
REQUEST_SECONDS = 20
# Many more would live long enough to set off full garbage collections.
RECORDS_IN_POLL = 1000
# Before compression. A report on 1,000 arms can pass the broker's 1 MB until it is compressed.
LARGEST_REQUEST = 8 << 20

# Kafka's codes for what no retry mends: size, names, settings, policy and permissions.
FATAL_CODES = {10, 17, 18, 23, 26, 29, 30, 31, 33, 34, 35, 37, 38, 40, 44, 50, 53, 58}


class Interrupted(Exception):
    """A failure that may pass, such as an outage or a lost ownership."""


class Outgoing(NamedTuple):
    topic: str
    key: bytes | None
    value: bytes | None
    partition: int | None = None  # by murmur2 of the key unless given
    headers: Sequence[tuple[str, bytes]] = ()


class Topic(NamedTuple):
    partitions: int
    id: str | None


class Closeable(Protocol):
    def close(self) -> None: ...


class Reader(Closeable, Protocol):
    """Reads committed records only, and never moves to another offset by itself."""

    def assign(self, offsets: Mapping[Partition, int]) -> None: ...

    def poll(self, seconds: float) -> dict[Partition, list[Message]]: ...

    def position(self, partition: Partition) -> int:
        """Every record before this offset has been returned, or is a marker or aborted."""

    def set_paused(self, partition: Partition, paused: bool) -> None: ...


class Membership(Closeable, Protocol):
    """A place in the consumer group, which shares out the partitions of one topic."""

    # The group's generation as it was at assignment, by which the broker fences a stale commit.
    token: Any

    def poll(self) -> frozenset[int] | None:
        """The partitions owned, or None while the group is rebalancing."""


class Writer(Closeable, Protocol):
    def write(self, records: Sequence[Outgoing]) -> list[int | Exception]:
        """Wait for each record's offset or failure."""

    def begin(self) -> None: ...

    def commit(self, offsets: Mapping[Partition, int], token: Any) -> None: ...


C = TypeVar("C", bound=Closeable)


class Cluster(ABC):
    """A connection. Closing it closes everything that was opened through it."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._opened: list[Closeable] = []

    @abstractmethod
    def topics(self, names: Iterable[str]) -> dict[str, Topic]:
        """Those that exist."""

    @abstractmethod
    def create_topic(
        self, name: str, partitions: int, replicas: int, settings: Mapping[str, str]
    ) -> None:
        """It is no failure if somebody else just did."""

    @abstractmethod
    def cleanup_policy(self, topic: str) -> str: ...

    @abstractmethod
    def offsets(self, partitions: Iterable[Partition], edge: Edge) -> dict[Partition, int]:
        """Fresh from the brokers."""

    @abstractmethod
    def committed(self, group: str, partitions: Iterable[Partition]) -> dict[Partition, int]:
        """For the partitions that have a committed offset."""

    @abstractmethod
    def reader(self, with_headers: bool = False) -> Reader: ...

    @abstractmethod
    def membership(self, group: str, topic: str, session_seconds: float) -> Membership: ...

    @abstractmethod
    def writer(self, transactional_id: str | None = None) -> Writer:
        """With an id, this fences every earlier writer of that id and ends its transaction."""

    @abstractmethod
    def _classify(self, error: Exception) -> tuple[type[Exception], str]:
        """Which of our exceptions a client's stands for, and its cause in words."""

    @contextlib.contextmanager
    def translating(self) -> Iterator[None]:
        try:
            yield
        except (Interrupted, BrokerError, Refusal, InvalidDesign):
            raise
        except Exception as error:
            raise self.translated(error) from None  # the original may hold a secret

    def translated(self, error: Exception) -> Exception:
        kind, cause = self._classify(error)
        message = f"Kafka at {self.connection.servers}: {cause}"
        return kind(self.connection.without_secrets(message))

    def opened(self, part: C) -> C:
        self._opened.append(part)
        return part

    def release(self, part: Closeable) -> None:
        with contextlib.suppress(Exception):  # nothing is left to do about a failed close
            self._opened.remove(part)
            part.close()

    def close(self) -> None:
        for part in reversed(list(self._opened)):
            self.release(part)


def connector(connection: Connection) -> Callable[[], Cluster]:
    """Checks the client and its options now, and gives a function that connects."""
    name, extra = CLIENTS[choice("client", connection.client, CLIENTS)]
    if extra is not None:
        require(extra[0], f"client {connection.client!r}", extra[1])
    module = importlib.import_module(name, __package__)
    for option in connection.options:
        if option in module.FIXED_OPTIONS:
            raise InvalidDesign(
                f"[kafka.options]: {option} cannot be set here, since counting every event once "
                "depends on it or [kafka] has a key for it"
            )
    module.check_options(connection.options)
    return lambda: module.Client(connection)


def read_range(
    reader: Reader, starts: Mapping[Partition, int], ends: Mapping[Partition, int]
) -> Iterator[list[Message]]:
    """The committed records between two offsets, a poll at a time. A poll may bring none."""
    reader.assign(starts)
    while any(reader.position(partition) < end for partition, end in ends.items()):
        polled = reader.poll(0.05)
        yield [
            each for where, messages in polled.items() for each in messages if each[0] < ends[where]
        ]


def write_all(writer: Writer, records: Sequence[Outgoing]) -> list[int]:
    """Each record's offset, or the first failure."""
    offsets = []
    for result in writer.write(records):
        if isinstance(result, Exception):
            raise result
        offsets.append(result)
    return offsets
