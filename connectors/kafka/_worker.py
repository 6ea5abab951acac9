"""The public face of the Kafka connector."""

import contextlib
import logging
import threading
from collections.abc import Callable
from typing import Self

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import quote
from streaming_ci._report import Report

from .._config import ConfigSource
from ._clients import Cluster, connector, supervise
from ._schemas import Registry
from ._session import Session, Status
from ._superseding import VersionedWatch
from ._waiting import GroupWait

log = logging.getLogger(__name__)


class Worker:
    """Consumes events from Kafka and writes each experiment's report to the estimates topic.

    Either call `run`, which blocks, or use it as a context manager, which runs it in a thread.
    A worker runs once.

    Parameters
    ----------
    config
        The path of a TOML file or of a folder of them, which is followed as it changes, or a
        mapping of the same shape; see docs/reference/config.md.
    on_report
        Called with each report once it is committed, in the worker's thread. Keep it short.
    """

    def __init__(
        self, config: ConfigSource, *, on_report: Callable[[Report], None] | None = None
    ) -> None:
        watch = VersionedWatch(config)
        self._config = watch.config
        self._connect = connector(self._config.kafka)
        self._on_report = on_report
        self._reports: dict[str, Report] = {}
        self._status = Status(
            self._publish, GroupWait(self._config.kafka), watch, Registry(self._config.kafka)
        )
        self._started = threading.Lock()
        self._thread: threading.Thread | None = None
        self._failure: BaseException | None = None

    def run(self, *, drain: bool = False, allow_grace: bool = False) -> None:
        """Work until `stop`, or with `drain` up to the ends that the topics have now.

        With `allow_grace`, a drain first waits `grace` for the records that are on their way.

        Raises InvalidDesign for a bad setting, BrokerError if Kafka cannot be reached at the start
        or refuses us, and Refusal where going on could give a wrong result. Outages are retried.
        """
        if allow_grace and not drain:
            raise InvalidDesign("only a drain can allow grace")
        if not self._started.acquire(blocking=False):
            raise RuntimeError("a Worker runs once; make a new one")
        status, config = self._status, self._config

        def work(cluster: Cluster) -> None:
            Session(cluster, status, drain, allow_grace).run()

        def interrupted() -> None:
            status.ready, status.shards = False, 0

        with contextlib.ExitStack() as stack:
            stack.callback(status.stopping.set)
            if config.http is not None:
                from ._serving import serving_estimates

                stack.enter_context(serving_estimates(config, status))
            supervise(self._connect, work, status.stopping, interrupted)
        log.info(
            "Stopped after %d records: %d rejected, %d of other experiments.",
            status.records,
            status.dead_letters,
            status.skipped,
        )

    def start(self) -> Self:
        """Run in a thread. Returns once it works or stands by, or raises as `run` does."""
        thread = self._thread = threading.Thread(target=self._run_in_thread, daemon=True)
        thread.start()
        while thread.is_alive() and not (self._status.ready or self._status.watch.is_superseded):
            thread.join(0.02)
        self._raise_failure()
        return self

    def stop(self) -> None:
        """Commit and end. After `start`, wait for that, and raise what stopped the worker."""
        self._status.stopping.set()
        if self._thread is not None and threading.current_thread().name != "streaming-ci-kafka":
            self._thread.join()
            self._raise_failure()

    def reports(self) -> dict[str, Report]:
        """The last report that this worker committed for each experiment.

        Raises what stopped the worker, so that a dead one's numbers do not pass for fresh.
        """
        self._raise_failure()
        return dict(self._reports)

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _run_in_thread(self) -> None:
        try:
            self.run()
        except Exception as error:
            log.error("The worker has stopped: %s", error)
            self._failure = error

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def _publish(self, report: Report) -> None:
        before = self._reports.get(report.experiment)
        if report.status == "final" and (before is None or before.status != "final"):
            log.info("Experiment %s is at its horizon.", quote(report.experiment))
        self._reports[report.experiment] = report
        if self._on_report is not None:
            try:
                self._on_report(report)
            except Exception:
                log.exception("on_report raised; the worker goes on.")
