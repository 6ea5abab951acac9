"""Keeping work on Kafka going through outages."""

import logging
import math
import threading
import time
from collections.abc import Callable

from ..._failures import BrokerError
from .cluster import Cluster
from .errors import Interrupted, NoToken, Unconfirmed

log = logging.getLogger(__name__)

_SHUTDOWN_SECONDS = 8.0
_FIRST_WAIT, _LONGEST_WAIT = 0.25, 1.0
# A broker that wakes from a freeze learns within moments what it has missed.
_CONFIRM_SECONDS = 3.0
_REPEAT_SECONDS = 20.0


def supervise(
    connect: Callable[[], Cluster],
    work: Callable[[Cluster], None],
    stopping: threading.Event,
    on_interruption: Callable[[], None],
    patience: float = math.inf,
) -> None:
    """Run `work` until it returns, on a new connection after each interruption.

    Only a broker that was never reached is an error: that is more likely a mistake than an outage.
    So is any outage after `patience` seconds.
    """
    wait, reached, deadline = _FIRST_WAIT, False, time.monotonic() + patience
    last_cause, since, repeats = "", 0.0, 0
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
        if time.monotonic() > deadline or (isinstance(failure, NoToken) and not reached):
            raise BrokerError(str(failure))
        if not reached:
            raise BrokerError(
                f"cannot reach {failure}. Check bootstrap_servers and security_protocol, and that "
                "the broker is up"
            )
        moment, cause = time.monotonic(), str(failure).rstrip(".")
        if moment - started > _REPEAT_SECONDS:
            wait = _FIRST_WAIT
        if isinstance(failure, Unconfirmed):
            cause = type(failure.verdict).__name__  # its text may hold offsets that move
            since, repeats = (since, repeats + 1) if cause == last_cause else (moment, 0)
            if repeats > 1 and moment - since > _CONFIRM_SECONDS:
                raise failure.verdict
        elif cause != last_cause or moment - since > _REPEAT_SECONDS:
            since = moment
            log.warning("%s. Trying again.", cause)
        last_cause = cause
        stopping.wait(wait)
        wait = min(2 * wait, _LONGEST_WAIT)


class _Attempt:
    """Runs in a thread, so that a stop need not wait for one deadline after another."""

    def __init__(self, connect: Callable[[], Cluster], work: Callable[[Cluster], None]) -> None:
        self.cluster: Cluster | None = None
        self._failure: BaseException | None = None
        self._given_up = False
        self._thread = threading.Thread(
            target=self._run, args=(connect, work), name="streaming-ci-kafka", daemon=True
        )
        self._thread.start()

    def outcome(self, stopping: threading.Event) -> BaseException | None:
        try:
            while self._thread.is_alive() and not stopping.is_set():
                self._thread.join(0.05)
            self._thread.join(_SHUTDOWN_SECONDS)
        finally:
            self._given_up = self._thread.is_alive()
            if self._given_up and self.cluster is not None:
                self.cluster.close()
        return self._failure or (Interrupted("Kafka does not answer") if self._given_up else None)

    def _run(self, connect: Callable[[], Cluster], work: Callable[[Cluster], None]) -> None:
        try:
            self.cluster = connect()
            if not self._given_up:
                work(self.cluster)
        except BaseException as error:
            self._failure = error.with_traceback(None) if isinstance(error, Interrupted) else error
        finally:
            if self.cluster is not None:
                self.cluster.close()
