"""Keeping work on Kafka going through outages and stuck calls."""

import logging
import threading
import time
from collections.abc import Callable

from .._failures import BrokerError
from ._client import Cluster, Interrupted

log = logging.getLogger(__name__)

# Some of kafka-python's calls have no timeout, so each attempt runs in a thread that can be left.
_STUCK_SECONDS = 90.0
_SHUTDOWN_SECONDS = 10.0
_FIRST_WAIT, _LONGEST_WAIT = 0.25, 8.0

# Does the work, and calls its second argument at every sign of life.
Work = Callable[[Cluster, Callable[[], None]], None]


def supervise(
    connect: Callable[[], Cluster],
    work: Work,
    stopping: threading.Event,
    on_interruption: Callable[[], None],
) -> None:
    """Run `work` until it returns, on a new connection after each interruption.

    Only a broker that was never reached is an error: that is more likely a mistake than an outage.
    """
    wait, reached = _FIRST_WAIT, False
    while not stopping.is_set():
        started, attempt = time.monotonic(), _Attempt(connect, work)
        failure = attempt.outcome(stopping)
        reached = reached or attempt.cluster is not None
        if failure is None:
            return
        on_interruption()
        if not isinstance(failure, Interrupted):
            raise failure
        if stopping.is_set():
            log.warning("Stopped without a last commit, which loses nothing: %s", failure)
            return
        if not reached:
            raise BrokerError(
                f"cannot reach {failure}. Check bootstrap_servers and security_protocol, and that "
                "the broker is up"
            )
        if time.monotonic() - started > 4 * _LONGEST_WAIT:
            wait = _FIRST_WAIT
        log.warning("%s. Trying again in %g s.", str(failure).rstrip("."), wait)
        stopping.wait(wait)
        wait = min(2 * wait, _LONGEST_WAIT)


class _Attempt:
    def __init__(self, connect: Callable[[], Cluster], work: Work) -> None:
        self.cluster: Cluster | None = None
        self._failure: BaseException | None = None
        self._given_up = False
        self._silence = 0.0
        self._thread = threading.Thread(
            target=self._run, args=(connect, work), name="streaming-ci-kafka", daemon=True
        )
        self._thread.start()

    def outcome(self, stopping: threading.Event) -> BaseException | None:
        # Time is counted in waits, so a frozen process does not wake to find itself overdue.
        stopped_for, step = 0.0, 0.05
        try:
            while self._thread.is_alive():
                self._thread.join(step)
                self._silence += step
                stopped_for += step * stopping.is_set()
                if self._silence > _STUCK_SECONDS or stopped_for > _SHUTDOWN_SECONDS:
                    if self.cluster is not None:
                        threading.Thread(target=self.cluster.close, daemon=True).start()
                    return self._failure or Interrupted("Kafka does not answer")
        finally:
            self._given_up = True
        return self._failure

    def _pulse(self) -> None:
        if self._given_up:
            raise Interrupted("given up")
        self._silence = 0.0

    def _run(self, connect: Callable[[], Cluster], work: Work) -> None:
        try:
            self.cluster = connect()
            work(self.cluster, self._pulse)
        except BaseException as error:
            self._failure = error.with_traceback(None) if isinstance(error, Interrupted) else error
        finally:
            if self.cluster is not None:
                self.cluster.close()
