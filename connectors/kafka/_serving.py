"""The HTTP API, fed from the estimates topic, so that any process answers for all workers."""

import contextlib
import functools
import logging
import threading
import time
from collections.abc import Iterator, Mapping

import msgspec

from streaming_ci._report import Report
from streaming_ci._state import Buffer

from .._config import Config, HttpSettings
from .._failures import BrokerError
from ..http._board import Board, Health
from ..http._server import serving
from ._clients import STATE_HEADER, Cluster, Interrupted, Message, connector, supervise
from ._session import Status
from ._waiting import StallWatch

log = logging.getLogger(__name__)

_CHECK_SECONDS, _LOOK_SECONDS = 1.0, 3.0
# With no answer from Kafka for this long, the numbers no longer count as up to date.
_STALE_SECONDS = 10.0


class Follower(Board):
    def __init__(self, config: Config, worker: Status | None) -> None:
        super().__init__()
        self._settings = config.kafka
        self._connect = connector(config.kafka)
        self._worker = worker
        self.failure: Exception | None = None
        self.was_ready = False
        self._confirmed: float | None = None
        self._lag = 0
        self._next_look = 0.0
        self._has_workers: bool | None = None

    def health(self) -> Health:
        alive = self.failure is None
        current = (
            self._confirmed is not None and time.monotonic() < self._confirmed + _STALE_SECONDS
        )
        worker, known = self._worker, self._has_workers if current else None
        working = worker is None or (worker.ready and not worker.registry_down)
        return Health(
            alive,
            alive and current and working,
            "unknown" if known is None else "alive" if known else "dead",
        )

    def worker_metrics(self) -> Mapping[str, int]:
        metrics, worker = {"estimates_lag": self._lag}, self._worker
        if worker is not None:
            metrics |= {
                "lag": worker.lag,
                "catch_up_lag": worker.catch_up_lag,
                "config_refused": worker.watch.problem is not None or worker.watch.is_superseded,
                "registry_down": worker.registry_down,
                "worker_records": worker.records,
                "worker_skipped": worker.skipped,
                "worker_dead_letters": worker.dead_letters,
                "worker_partitions": worker.shards,
            }
        return metrics

    def follow(self, stopping: threading.Event) -> None:
        def interrupted() -> None:
            self._confirmed = None

        try:
            supervise(self._connect, functools.partial(self._read, stopping), stopping, interrupted)
        except Exception as error:
            self.failure = error
            if self.was_ready:
                log.error("No longer reading the estimates topic: %s", error)

    def _read(self, stopping: threading.Event, cluster: Cluster) -> None:
        estimates = self._settings.estimates_topic
        names = [estimates, self._settings.history]
        if self._worker is None and estimates not in cluster.topics(names):
            log.warning("The topic %s does not exist yet; a worker creates it.", estimates)
        reader, next_check = cluster.reader(self._settings.group_id, with_headers=True), 0.0
        stalls = StallWatch(cluster, reader)
        topics, ends = None, dict[tuple[str, int], int]()
        while not stopping.is_set():
            if time.monotonic() >= next_check:
                next_check = time.monotonic() + _CHECK_SECONDS
                found = cluster.topics(names)
                partitions = [
                    (name, n) for name, each in found.items() for n in range(each.partitions)
                ]
                if found != topics and partitions:
                    if topics is not None and any(
                        found.get(name) != topics[name] for name in topics
                    ):
                        raise Interrupted("the estimates topic has changed")
                    reader.assign(cluster.offsets(partitions, "start"))
                    topics = found
                # The ends of one check ago, which a reader that keeps up has reached.
                self._lag = sum(max(end - reader.positions[at], 0) for at, end in ends.items())
                stalls.watch([at for at, end in ends.items() if reader.positions[at] < end])
                if estimates in found and ends and (not self._lag or self._confirmed is not None):
                    self._confirmed, self.was_ready = time.monotonic(), True
                ends = cluster.offsets(partitions, "stable") if partitions else {}
                self._look_for_workers(cluster)
            if topics is None:
                stopping.wait(0.2)
                continue
            for (topic, _), messages in reader.poll(0.1).items():
                for message in messages:
                    self._take(message, latest=topic == estimates)

    def _look_for_workers(self, cluster: Cluster) -> None:
        """An idle worker writes nothing, but it keeps its place in the group."""
        if self._worker is not None and self._worker.ready:
            self._has_workers = True
        elif time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + _LOOK_SECONDS
            try:
                self._has_workers = cluster.has_members(self._settings.group_id)
            except BrokerError:
                self._has_workers = None

    def _take(self, message: Message, latest: bool) -> None:
        milliseconds = message.written
        try:
            report = msgspec.json.decode(message.value or b"", type=Report)
            if not (report.arms and report.contrasts and 0 <= report.step <= report.horizon):
                raise ValueError("it has no arms, no contrasts or an impossible step")
            if milliseconds is None:
                raise ValueError("it has no timestamp")
        except (ValueError, RecursionError) as error:
            log.warning("Ignored offset %d, which is not a report: %s", message.offset, error)
            return
        known = self.entry(report.experiment)
        if not latest:
            self.remember(report)
        # Reading again from the start after an outage must not show old reports as new.
        elif (
            known is None or milliseconds / 1000 >= known.updated or report.step > known.report.step
        ):
            saved = dict(message.headers or ()).get(STATE_HEADER)
            opener = None if saved is None else lambda: Buffer.restore(msgspec.json.decode(saved))
            self.publish(report, milliseconds / 1000, opener)


@contextlib.contextmanager
def serving_estimates(config: Config, worker: Status | None = None) -> Iterator[Follower]:
    follower, stopping = Follower(config, worker), threading.Event()
    thread = threading.Thread(target=follower.follow, args=(stopping,), daemon=True)
    with serving(follower, config.http or HttpSettings()) as address:
        log.info("Serving at %s", address)
        thread.start()
        try:
            yield follower
        finally:
            stopping.set()
            thread.join(3)


def serve_estimates(config: Config, stopped: threading.Event) -> None:
    """A failure at the start ends it. After one later, it serves what it has and fails /healthz."""
    with serving_estimates(config) as follower:
        while not stopped.wait(0.1):
            if follower.failure is not None and not follower.was_ready:
                raise follower.failure
