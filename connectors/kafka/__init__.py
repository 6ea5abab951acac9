"""Kafka: a worker that turns topics of events into reports, and a logger that writes the events."""

from .._failures import BrokerError, Refusal
from ._logger import EventLogger
from ._worker import Worker

__all__ = ["BrokerError", "EventLogger", "Refusal", "Worker"]
