"""Filling a topic, for `simulate`."""

import itertools
import threading
from collections.abc import Iterator

from .._config import Connection, check_topic
from .._failures import BrokerError
from ._clients import Cluster, Interrupted, Outgoing, connector, supervise
from ._state import ensure_topics


def load_topic(servers: str, topic: str, key: bytes, values: Iterator[bytes]) -> None:
    check_topic(topic)

    def work(cluster: Cluster) -> None:
        ensure_topics(cluster, {topic: (1, {})})
        writer = cluster.writer()
        while some := [Outgoing(topic, key, value) for value in itertools.islice(values, 2000)]:
            try:
                writer.write_all(some)
            except Interrupted as error:  # trying again could write some twice
                raise BrokerError(f"the topic is only partly written: {error}") from None

    supervise(
        connector(Connection(bootstrap_servers=servers)), work, threading.Event(), lambda: None
    )
