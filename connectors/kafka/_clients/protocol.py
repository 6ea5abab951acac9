"""The little that we ask of a Kafka client. `Cluster` times each call and checks each answer."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import msgspec

from streaming_ci._base.text import quote

Partition = tuple[str, int]
# "stable" is the read-committed end, and "end" counts open transactions too.
Edge = Literal["start", "stable", "end"]

# On a report: the saved experiment, from which `serve` works out contrasts that the report lacks.
STATE_HEADER = "saved-experiment"

CONNECT_SECONDS = 10
# How long a writer without transactions keeps trying to deliver a record.
DELIVERY_SECONDS = 120
# Many more would live long enough to set off full garbage collections.
RECORDS_IN_POLL = 1000
# Before compression. A report on 1,000 arms can pass the broker's 1 MB until it is compressed.
LARGEST_REQUEST = 8 << 20


def named(partition: Partition) -> str:
    return f"{quote(partition[0])} partition {partition[1]}"


class Message(msgspec.Struct, gc=False):
    offset: int
    written: int | None  # in milliseconds, if the record has a timestamp
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes]] | None  # if the reader was asked for them


class Outgoing(NamedTuple):
    topic: str
    key: bytes | None
    value: bytes | None
    partition: int | None = None  # by murmur2 of the key unless given
    headers: Sequence[tuple[str, bytes]] = ()


class Topic(NamedTuple):
    partitions: int
    id: str | None


class Seat(NamedTuple):
    """One worker's place in a group that shares out the partitions of a topic."""

    group: str
    topic: str
    session_seconds: float
    name: str  # Kafka's group.instance.id

    @property
    def heartbeat_seconds(self) -> float:
        return min(self.session_seconds / 4, 1.0)


class Closeable(Protocol):
    def close(self) -> None: ...


class Consumer(Closeable, Protocol):
    """Reads committed records only, and never moves to another offset by itself."""

    def assign(self, offsets: Mapping[Partition, int]) -> None: ...

    def poll(self, seconds: float) -> dict[Partition, list[Message]]: ...

    def positions(self) -> Mapping[Partition, int]:
        """Offsets that only markers and aborted records lead up to, where the client knows any."""

    def pause(self, partition: Partition) -> None: ...

    def resume(self, partition: Partition, offset: int) -> None: ...


class Member(Closeable, Protocol):
    """A place in the consumer group, which shares out the partitions of one topic."""

    # The group's generation as it was at assignment, by which the broker fences a stale commit.
    token: Any

    def poll(self) -> frozenset[int] | None:
        """The partitions owned, or None while the group is rebalancing."""


class Producer(Closeable, Protocol):
    def fence(self) -> None:
        """Shut out every earlier producer of this transactional id, and end its transaction."""

    def begin(self) -> None: ...

    def write(self, records: Sequence[Outgoing]) -> list[int | Exception]:
        """Wait for each record's offset or failure."""

    def commit(self, offsets: Mapping[Partition, int], token: Any) -> None: ...


class Client(Closeable, Protocol):
    """Made from a `Connection` and `Tokens`. It raises the library's errors, and hides no code."""

    def topics(self, names: Sequence[str]) -> dict[str, Topic]:
        """Those that exist."""

    def create_topic(
        self, name: str, partitions: int, replicas: int, settings: Mapping[str, str], dry: bool
    ) -> None: ...

    def operations(self, topic: str) -> set[str]: ...

    def group_state(self, group: str) -> str | None: ...

    def cleanup_policy(self, topic: str) -> str | None: ...

    def offsets(self, partitions: Sequence[Partition], edge: Edge) -> Mapping[Partition, int]: ...

    def committed(self, group: str, partitions: Sequence[Partition]) -> Mapping[Partition, int]:
        """Negative for a partition that has no committed offset."""

    def consumer(self, group: str, with_headers: bool) -> Consumer:
        """It never joins the group, but a client may need to name one that it may describe."""

    def member(self, seat: Seat) -> Member:
        """It takes the place of an earlier one of the same name, and leaves when it is closed."""

    def producer(self, transactional_id: str | None) -> Producer: ...
