"""Writing a service's assignments and rewards to Kafka, off its request path."""

import atexit
import logging
import numbers
import threading
import time
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any, Self

import msgspec

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.ids import check_id
from streaming_ci._base.limits import Label, check_name, whole_number
from streaming_ci._base.text import listing, quote
from streaming_ci._base.times import SECOND, Duration, Timestamp, duration, instant, now
from streaming_ci._events import Choices, Covariates, GivenReward, PerArm, covariate, finite

from .._batches import PATH_NAMES
from .._config import Connection, check_topic, table
from .._failures import BrokerError
from ._clients import Cluster, Interrupted, Outgoing, Writer, connector

log = logging.getLogger(__name__)

_BATCH = 5000
_EPOCH = datetime.fromtimestamp(0, UTC)


class EventLogger:
    """Writes one experiment's events, keyed and formatted as a `Worker` needs them.

    No call waits for Kafka: events join a bounded queue that a thread sends. An event that cannot
    be queued or delivered is counted in `failed`, logged, and passed to `on_error`. Safe across
    threads; make it after any fork.

    Parameters
    ----------
    experiment
        The experiment's name, which is also the key of every record.
    topic, rewards_topic
        Where events go. Rewards go to `topic` too unless `rewards_topic` is given.
    on_error
        Called with the event, as a dict, and the exception.
    max_queue
        How many events may wait.
    connect_timeout
        How long events wait for a first connection before they fail.
    **connection
        The connection keys of the config's [kafka] table, such as `bootstrap_servers`.
    """

    def __init__(
        self,
        experiment: str,
        *,
        topic: str,
        rewards_topic: str | None = None,
        on_error: Callable[[dict[str, Any], Exception], None] | None = None,
        max_queue: int = 100_000,
        connect_timeout: Duration = "2m",
        **connection: Any,
    ) -> None:
        self._experiment = check_name("experiment", experiment)
        self._topic, self._rewards_topic = topic, rewards_topic or topic
        for name in (self._topic, self._rewards_topic):
            check_topic(name)
        self._on_error = on_error
        self._max_queue = whole_number("max_queue", max_queue, 1, 10**9)
        self._patience = duration("connect_timeout", connect_timeout) / SECOND
        self._connect = connector(table("kafka", Connection, connection))
        self._cluster: Cluster | None = None
        self._writer: Writer | None = None
        # An event stays in the queue until its fate is known.
        self._queue: deque[Outgoing] = deque()
        self._changed = threading.Condition()
        self._accepted = self._settled = self._delivered = self._failed = 0
        self._closed = False
        self._last_logged = -1e9
        self._thread = threading.Thread(target=self._send_all, daemon=True)
        self._thread.start()
        atexit.register(self.close)

    @property
    def delivered(self) -> int:
        return self._delivered

    @property
    def failed(self) -> int:
        return self._failed

    def assign(
        self,
        id: str | int,
        arm: Label,
        propensities: PerArm | float,
        *,
        timestamp: Timestamp | None = None,
        policies: Choices | None = None,
        segment: Label | None = None,
        covariates: Covariates | None = None,
    ) -> None:
        """Log an assignment whose reward will follow."""
        event = {**_choice(arm, propensities), **_context(policies, segment, covariates)}
        self._put(self._topic, {"id": check_id(id), **event}, timestamp)

    def reward(
        self, id: str | int, reward: GivenReward, *, timestamp: Timestamp | None = None
    ) -> None:
        """Log the reward of an assignment."""
        event = {"id": check_id(id), "reward": _reward(reward)}
        self._put(self._rewards_topic, event, timestamp)

    def observe(
        self,
        arm: Label,
        reward: GivenReward,
        propensities: PerArm | float,
        *,
        id: str | int | None = None,
        timestamp: Timestamp | None = None,
        policies: Choices | None = None,
        segment: Label | None = None,
        covariates: Covariates | None = None,
    ) -> None:
        """Log an assignment together with its reward."""
        event = {
            **_choice(arm, propensities),
            **_context(policies, segment, covariates),
            "reward": _reward(reward),
        }
        self._put(self._topic, event if id is None else {"id": check_id(id), **event}, timestamp)

    def flush(self, timeout: float | None = None) -> bool:
        """Wait until each event so far is delivered or has failed. False if time ran out."""
        with self._changed:
            target = self._accepted
            return self._changed.wait_for(lambda: self._settled >= target, timeout)

    def close(self, timeout: float = 30.0) -> None:
        """Flush, and report whatever is still unconfirmed as failed."""
        atexit.unregister(self.close)
        self.flush(timeout)
        with self._changed:
            self._closed, left = True, list(self._queue)
            self._queue.clear()
            self._settled = self._accepted
            self._changed.notify_all()
        for record in left:
            self._fail(record, BrokerError("the logger closed before Kafka confirmed the event"))
        if threading.current_thread() is not self._thread:
            self._thread.join(2.0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _put(self, topic: str, event: dict[str, Any], timestamp: Timestamp | None) -> None:
        with self._changed:  # so that records are in the order of their timestamps
            micros = now() if timestamp is None else instant(timestamp)
            moment = _EPOCH + timedelta(microseconds=micros)
            value = msgspec.json.encode(
                {"experiment": self._experiment, **event, "timestamp": moment}
            )
            record = Outgoing(topic, self._experiment.encode(), value)
            if not self._closed and len(self._queue) < self._max_queue:
                self._queue.append(record)
                self._accepted += 1
                self._changed.notify_all()
                return
        cause = "is closed" if self._closed else f"already holds {self._max_queue:,} events"
        self._fail(record, BrokerError(f"the logger {cause}"))

    def _send_all(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self._closed)
                batch = [record for record, _ in zip(self._queue, range(_BATCH), strict=False)]
            if not batch:
                break
            try:
                results = self._connected().write(batch)
            except Exception as error:
                results = [error] * len(batch)
            with self._changed:
                if self._closed:
                    break
                for _ in batch:
                    self._queue.popleft()
            failures = [
                pair for pair in zip(batch, results, strict=True) if isinstance(pair[1], Exception)
            ]
            for record, failure in failures:
                self._fail(record, BrokerError(str(failure)))
            if failures:
                self._disconnect()
            with self._changed:
                self._delivered += len(batch) - len(failures)
                self._settled += len(batch)
                self._changed.notify_all()
        self._disconnect()

    def _connected(self) -> Writer:
        deadline = time.monotonic() + self._patience
        while self._writer is None:
            try:
                self._cluster = self._connect()
                topics = {self._topic, self._rewards_topic}
                if missing := topics - self._cluster.topics(topics).keys():
                    raise BrokerError(f"the topic {listing(missing)} does not exist")
                self._writer = self._cluster.writer()
            except Interrupted:
                self._disconnect()
                if self._closed or time.monotonic() > deadline:
                    raise
                time.sleep(0.5)
        return self._writer

    def _disconnect(self) -> None:
        if self._cluster is not None:
            self._cluster.close()
        self._cluster = self._writer = None

    def _fail(self, record: Outgoing, error: Exception) -> None:
        with self._changed:
            self._failed += 1
            worth_logging = time.monotonic() - self._last_logged > 5.0
            if worth_logging:
                self._last_logged = time.monotonic()
        if worth_logging:
            log.error("An event was not delivered (%d so far): %s", self._failed, error)
        if self._on_error is not None:
            try:
                self._on_error(msgspec.json.decode(record.value or b""), error)
            except Exception:
                log.exception("on_error raised.")


def _reward(reward: Any) -> float | dict[str, float]:
    if hasattr(reward, "items"):
        return {str(name): finite(f"metric {quote(name)}", each) for name, each in reward.items()}
    return finite("reward", reward)


def _choice(arm: Any, propensities: Any) -> dict[str, Any]:
    if hasattr(propensities, "__len__"):
        return {"arm": _label("arm", arm), "propensities": _vector(propensities)}
    return {"arm": _label("arm", arm), "propensity": finite("propensity", propensities)}


def _context(policies: Choices | None, segment: Any, covariates: Any) -> dict[str, Any]:
    context: dict[str, Any] = {} if segment is None else {"segment": _label("segment", segment)}
    if policies is not None:
        context["policies"] = {
            name: _label("arm", each)
            if isinstance(each, str) or not hasattr(each, "__len__")
            else _vector(each)
            for name, each in policies.items()
        }
    for name, value in () if covariates is None else covariates.items():
        if name in PATH_NAMES:
            raise InvalidEvent(f"covariate {quote(name)} has the name of one of the event's fields")
        context[str(name)] = covariate(name, value)  # JSON has null for NaN
    return context


def _label(name: str, value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise InvalidEvent(f"{name} must be a string or an integer, not {quote(value)}")
    return str(value)


def _vector(given: Any) -> dict[str, float] | list[float]:
    if hasattr(given, "items"):
        return {str(key): finite("propensity", each) for key, each in given.items()}
    return [finite("propensity", each) for each in given]
