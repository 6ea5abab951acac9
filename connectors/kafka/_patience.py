"""Saying so when a worker has waited long, and giving up on a group that never lets it in."""

import logging
import time

from .._failures import BrokerError
from .._settings import KafkaSettings
from ._client import Interrupted

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 20.0
_JOIN_SECONDS = 120.0


class Patience:
    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._last_joined = time.monotonic()
        self._next_complaint = self._last_moved = 0.0
        self._offsets: list[int] = []

    def joined(self) -> None:
        self._last_joined = time.monotonic()

    def wait_for_group(self, ever_joined: bool) -> None:
        waited = time.monotonic() - self._last_joined
        problem = (
            f"group {self._settings.group_id} has not let this worker in for {waited:.0f} s; "
            "its coordinator may be down, or offsets.topic.replication.factor above the brokers"
        )
        if waited > self._settings.seconds("session_timeout") + _JOIN_SECONDS:
            raise (Interrupted if ever_joined else BrokerError)(problem)
        self._complain(waited, problem)

    def watch_progress(self, offsets: list[int], lag: int) -> None:
        if offsets != self._offsets or not lag:
            self._offsets, self._last_moved = offsets, time.monotonic()
        stalled = "no record can be read, perhaps behind a producer's open transaction"
        self._complain(time.monotonic() - self._last_moved, stalled)

    def _complain(self, waited: float, problem: str) -> None:
        if waited > _PATIENCE_SECONDS and time.monotonic() >= self._next_complaint:
            self._next_complaint = time.monotonic() + _PATIENCE_SECONDS
            log.warning("Still waiting: %s.", problem)
