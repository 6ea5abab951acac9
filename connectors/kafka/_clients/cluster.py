"""The one way to Kafka. Every call has a deadline, and every answer is checked as it comes in.

While a leader or a coordinator is dead, moving or loading, the clients give sentinels, partial
answers and stale values. Here each of those is a failure, so no caller takes one for an offset.
"""

import importlib
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, TypeVar

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.limits import choice
from streaming_ci._base.text import quote

from ..._config import Connection
from ..._failures import BrokerError, require
from .deadlines import Timed
from .errors import FORBIDDEN_SETTINGS, TOPIC_EXISTS, Interrupted
from .protocol import (
    CONNECT_SECONDS,
    DELIVERY_SECONDS,
    RECORDS_IN_POLL,
    Client,
    Closeable,
    Consumer,
    Edge,
    Member,
    Message,
    Outgoing,
    Partition,
    Producer,
    Seat,
    Topic,
    named,
)
from .tokens import Tokens

C = TypeVar("C", bound=Closeable)
T = TypeVar("T")

# Each client's module, and the extra and package that it needs. A module offers `Client`,
# `diagnose`, `check_options`, `FIXED_OPTIONS` and `CODEC_OPTION`.
CLIENTS = {
    "kafka-python": (".kafka_python", None),
    "confluent": (".confluent", ("confluent", "confluent_kafka")),
}

# Gives the committed records of a partition from one offset up to another.
ReadRange = Callable[[Partition, int, int], Iterable[Message]]

_NO_TIMESTAMP = -1
_RETRY_SECONDS = 0.1
_CLOSE_SECONDS = 2.0
_SLOWEST_BYTES_A_SECOND = 100_000


def connector(connection: Connection) -> Callable[[], "Cluster"]:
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
    tokens = Tokens(connection) if connection.has_tokens else None
    return lambda: Cluster(connection, module, tokens)


class Cluster:
    """A connection. Closing it closes everything that was opened through it."""

    def __init__(
        self, connection: Connection, library: ModuleType, tokens: Tokens | None = None
    ) -> None:
        if tokens is not None:
            tokens.current()  # since the clients would hide why there is none
        self._connection, self._library = connection, library
        self.timeout = connection.seconds("request_timeout")
        self._opened: list[Timed[Any]] = []
        self._closed = False
        # The furthest that each partition is known to reach. An end before that is stale.
        self.reached: dict[Partition, int] = {}
        self._admin: Timed[Client] = self._open(lambda: library.Client(connection, tokens))
        # The clients give up first, since they know the cause.
        seconds = 2 * CONNECT_SECONDS + self.timeout
        try:
            self._client = self.call(self._admin, lambda client: client, "connecting", seconds)
        except BaseException:
            self._admin.close()
            raise

    def topics(self, names: Iterable[str]) -> dict[str, Topic]:
        """Those that exist."""
        wanted = list(names)

        def ask(client: Client) -> dict[str, Topic]:
            found = client.topics(wanted)
            if not all(topic.partitions for topic in found.values()):
                raise Interrupted("a topic's partitions are not known yet")
            return found

        return self._look_up(ask, "looking up topics")

    def create_topic(
        self,
        name: str,
        partitions: int,
        replicas: int,
        settings: Mapping[str, str],
        dry: bool = False,
    ) -> str | None:
        """None if the topic is now there, and the cause if the cluster forbids these settings."""

        def create(client: Client) -> str | None:
            try:
                client.create_topic(name, partitions, replicas, settings, dry)
            except Exception as error:
                diagnosis = self._library.diagnose(error)
                if diagnosis.code in FORBIDDEN_SETTINGS:
                    return str(diagnosis.cause)
                if diagnosis.code != TOPIC_EXISTS:
                    raise
            return None

        return self.call(self._admin, create, f"creating {quote(name)}")

    def cleanup_policy(self, topic: str) -> str | None:
        """None if the cluster keeps it to itself, and BrokerError if we may not ask."""
        what = f"reading the settings of {quote(topic)}"
        return self._look_up(lambda client: client.cleanup_policy(topic), what) or None

    def operations(self, topic: str) -> set[str] | None:
        """What we may do with it, such as READ, if the cluster says."""
        return (
            self._look_up(lambda client: client.operations(topic), "looking up permissions") or None
        )

    def has_members(self, group: str) -> bool | None:
        """None if the group is not known, or we may not see it."""
        state = self._look_up(lambda client: client.group_state(group), "listing the groups")
        return None if state is None else state.lower() not in ("empty", "dead")

    def offsets(self, partitions: Iterable[Partition], edge: Edge) -> dict[Partition, int]:
        """Fresh from the leaders, for every one of the partitions."""
        least = {at: 0 if edge == "start" else self.reached.get(at, 0) for at in partitions}

        def ask(client: Client) -> dict[Partition, int]:
            found = client.offsets(list(least), edge)
            for at in least:
                if found.get(at, -1) < least[at]:
                    raise Interrupted(f"{named(at)} has no leader that knows its offsets")
            return {at: found[at] for at in least}

        found = self._look_up(ask, "looking up offsets") if least else {}
        if edge == "stable":
            self.reached |= found
        return found

    def committed(self, group: str, partitions: Iterable[Partition]) -> dict[Partition, int]:
        """For the partitions that have a committed offset."""
        wanted = list(partitions)

        def ask(client: Client) -> dict[Partition, int]:
            found = client.committed(group, wanted)
            if not found.keys() >= set(wanted):
                raise Interrupted(f"the coordinator of {quote(group)} left out some partitions")
            return {at: found[at] for at in wanted if found[at] >= 0}

        return self._look_up(ask, f"asking the coordinator of group {quote(group)}")

    def reader(self, group: str, with_headers: bool = False) -> "Reader":
        return Reader(self, self._start(lambda: self._client.consumer(group, with_headers)))

    def membership(self, seat: Seat) -> "Membership":
        return Membership(self, self._start(lambda: self._client.member(seat)))

    def writer(self, transactional_id: str | None = None) -> "Writer":
        """With an id, this fences every earlier writer of that id and ends its transaction."""
        producer = self._start(lambda: self._client.producer(transactional_id))
        if transactional_id is None:
            return Writer(self, producer, DELIVERY_SECONDS + 2 * self.timeout)
        self.call(producer, lambda each: each.fence(), "fencing the last writer")
        return Writer(self, producer, self.timeout)

    def call(
        self, part: Timed[C], action: Callable[[C], T], what: str, seconds: float | None = None
    ) -> T:
        try:
            return part.call(action, seconds or self.timeout, what)
        except Exception as error:
            raise self.translated(error) from None  # the original may hold a secret

    def translated(self, error: Exception) -> Exception:
        hide = self._connection.without_secrets
        if isinstance(error, InvalidDesign):
            return InvalidDesign(hide(str(error)))
        kind, cause = self._library.diagnose(error).failure(self._library.CODEC_OPTION)
        failure: Exception = kind(hide(f"Kafka at {self._connection.servers}: {cause}"))
        return failure

    def close(self) -> None:
        """All at once, so that one which is stuck does not keep our place in the group."""
        self._closed, parts = True, list(self._opened)
        deadline = time.monotonic() + _CLOSE_SECONDS
        for part in parts:
            part.close()
        for part in parts:
            part.thread.join(max(deadline - time.monotonic(), 0.0))

    def _open(self, make: Callable[[], C]) -> Timed[C]:
        part = Timed(make)
        self._opened = [*(each for each in self._opened if each.thread.is_alive()), part]
        if self._closed:
            part.close()
        return part

    def _start(self, make: Callable[[], C]) -> Timed[C]:
        part = self._open(make)
        self.call(part, lambda _: None, "connecting")
        return part

    def _look_up(self, ask: Callable[[Client], T], what: str) -> T:
        """Asks again for a while, since a leader that is handed over is back in a moment."""
        last_try = time.monotonic() + self.timeout / 2
        while True:
            try:
                return self.call(self._admin, ask, what)
            except Interrupted:
                if self._closed or time.monotonic() > last_try:
                    raise
            time.sleep(_RETRY_SECONDS)


class Reader:
    """Gives each committed record once, in order."""

    def __init__(self, cluster: Cluster, consumer: Timed[Consumer]) -> None:
        self._cluster, self._consumer = cluster, consumer
        # Every record before these offsets has been returned, or is a marker or aborted.
        self.positions: dict[Partition, int] = {}
        self.last_full = 0.0  # when a poll last brought all that it could hold

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        self.positions = dict(offsets)
        self._call(lambda consumer: consumer.assign(offsets))

    def poll(self, seconds: float) -> dict[Partition, list[Message]]:
        polled, passed = self._call(lambda each: (each.poll(seconds), each.positions()))
        positions, reached = self.positions, self._cluster.reached
        for at, messages in polled.items():
            if at not in positions or messages[0].offset < positions[at]:
                raise Interrupted(f"the client delivered records of {named(at)} out of turn")
            positions[at] = messages[-1].offset + 1
            for each in messages:
                if each.written == _NO_TIMESTAMP:
                    each.written = None
        if sum(map(len, polled.values())) >= RECORDS_IN_POLL:
            self.last_full = time.monotonic()
        for at in positions:
            positions[at] = max(positions[at], passed.get(at, 0))
            reached[at] = max(positions[at], reached.get(at, 0))
        return polled

    def set_paused(self, partition: Partition, paused: bool) -> None:
        offset = self.positions[partition]
        self._call(lambda each: each.pause(partition) if paused else each.resume(partition, offset))

    def read(self, partition: Partition, start: int, end: int) -> Iterator[Message]:
        """The committed records between two offsets. This replaces what was assigned."""
        self.assign({partition: start})
        moved = time.monotonic()
        while (before := self.positions[partition]) < end:
            yield from (each for each in self.poll(0.05).get(partition, ()) if each.offset < end)
            if self.positions[partition] > before:
                moved = time.monotonic()
            elif time.monotonic() - moved > self._cluster.timeout:
                raise Interrupted(f"{named(partition)} cannot be read past offset {before:,}")

    def close(self) -> None:
        self._consumer.close()

    def _call(self, action: Callable[[Consumer], T]) -> T:
        return self._cluster.call(self._consumer, action, "reading")


class Membership:
    def __init__(self, cluster: Cluster, member: Timed[Member]) -> None:
        self._cluster, self._member = cluster, member
        self.token: Any = None

    def poll(self) -> frozenset[int] | None:
        """The partitions owned, or None while the group is rebalancing."""
        owned, self.token = self._cluster.call(
            self._member, lambda member: (member.poll(), member.token), "polling the group"
        )
        return owned


class Writer:
    def __init__(self, cluster: Cluster, producer: Timed[Producer], seconds: float) -> None:
        self._cluster, self._producer, self._seconds = cluster, producer, seconds

    def write(self, records: Sequence[Outgoing]) -> list[int | Exception | None]:
        """Each record's offset or failure. None is one that a retry found already written."""
        size = sum(len(record.value or b"") for record in records)
        seconds = self._seconds + size / _SLOWEST_BYTES_A_SECOND
        cluster = self._cluster
        results = cluster.call(self._producer, lambda each: each.write(records), "writing", seconds)
        return [
            cluster.translated(each) if isinstance(each, Exception) else each if each >= 0 else None
            for each in results
        ]

    def write_all(self, records: Sequence[Outgoing]) -> list[int | None]:
        results = self.write(records)
        if failures := [each for each in results if isinstance(each, Exception)]:
            # One failure aborts the records around it, and their errors would hide the cause.
            raise next((each for each in failures if isinstance(each, BrokerError)), failures[0])
        return [each for each in results if not isinstance(each, Exception)]

    def begin(self) -> None:
        self._cluster.call(self._producer, lambda each: each.begin(), "starting a transaction")

    def commit(self, offsets: Mapping[Partition, int], token: Any) -> None:
        self._cluster.call(self._producer, lambda each: each.commit(offsets, token), "committing")

    def close(self) -> None:
        self._producer.close()
