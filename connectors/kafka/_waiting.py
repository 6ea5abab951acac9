"""Waits that no single call shows: for the group to let a worker in, and for records to come."""

import logging
import time
import uuid

from .._config import KafkaSettings
from .._failures import BrokerError
from ._clients import Cluster, Interrupted, Membership, Partition, Reader, Seat, named

log = logging.getLogger(__name__)

_COMPLAIN_SECONDS = 20.0
_JOIN_SECONDS = 120.0
_PROBE_SECONDS = 2.0


class GroupWait:
    """Outlives the sessions, so that a group which never lets the worker in ends in an error."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        # By this name a new connection takes over the seat of one that could not say goodbye.
        # Otherwise the group would wait a whole session_timeout for that one.
        # Names sort by age, so a standby that joins takes nothing from the worker before it.
        name = f"streaming-ci-{time.time_ns():020}-{uuid.uuid4().hex}"
        seconds = settings.seconds("session_timeout")
        self._seat = Seat(settings.group_id, settings.state, seconds, name)
        self._ever_joined = False
        self._since: float | None = None
        self._next_probe = self._next_complaint = 0.0

    def joined(self) -> None:
        self._ever_joined, self._since = True, None

    def join(self, cluster: Cluster) -> Membership:
        """Only once the coordinator answers: a join sent to a frozen one hangs after a failover."""
        self.wait(cluster, probe=True)
        return cluster.membership(self._seat)

    def wait(self, cluster: Cluster, probe: bool = False) -> None:
        settings, moment = self._settings, time.monotonic()
        if self._since is None:
            self._since = moment
            self._next_probe = moment + _PROBE_SECONDS
            self._next_complaint = moment + _COMPLAIN_SECONDS
        problem = (
            f"group {settings.group_id} has not let this worker in for {moment - self._since:.0f} "
            "s; its coordinator may be down, or offsets.topic.replication.factor above the brokers"
        )
        if moment - self._since > settings.seconds("session_timeout") + _JOIN_SECONDS:
            self._since = None
            raise (Interrupted if self._ever_joined else BrokerError)(problem)
        if moment >= self._next_complaint:
            self._next_complaint = moment + _COMPLAIN_SECONDS
            log.warning("Still waiting: %s.", problem)
        # A join may rightly take minutes, so the clients wait that long on a frozen coordinator.
        if probe or moment >= self._next_probe:
            cluster.committed(settings.group_id, [(settings.state, 0)])
            self._next_probe = time.monotonic() + _PROBE_SECONDS


class StallWatch:
    """Tells a reader that is stuck on an old leader from one behind an open transaction."""

    def __init__(self, cluster: Cluster, reader: Reader) -> None:
        self._cluster, self._reader = cluster, reader
        # Since when a partition has stood at a position with records after it, readable or not.
        self._since: dict[tuple[Partition, int, bool], float] = {}
        self._next_complaint = 0.0

    def watch(self, behind: list[Partition]) -> None:
        """Takes the partitions that are being fetched and have not reached their ends."""
        moment, positions = time.monotonic(), self._reader.positions
        stable = self._cluster.offsets(behind, "stable")
        standing = [(at, positions[at], positions[at] < stable[at]) for at in behind]
        self._since = {each: self._since.get(each, moment) for each in standing}
        for (at, _, readable), since in self._since.items():
            # While polls come back full, a partition may only be waiting for its turn.
            waited = moment - max(since, self._reader.last_full)
            if readable and waited > self._cluster.timeout:
                raise Interrupted(f"no records come from {named(at)}")
            if waited > _COMPLAIN_SECONDS and moment >= self._next_complaint:
                self._next_complaint = moment + _COMPLAIN_SECONDS
                log.warning("Still waiting: %s is behind a producer's open transaction.", named(at))
