"""Taking a log's length for the horizon that the user did not give."""

from collections.abc import Iterator
from dataclasses import replace

from .accepted import Accepted, Chunk
from .log import Log
from .mode import Mode
from .spool import spooled


def with_assumed_horizon(accepted: Accepted, log: Log, mode: Mode) -> Accepted:
    """The same events, under a design that ends with them, and with the warning that says so."""
    if accepted.length is None:
        accepted = _measured(accepted)
    if not accepted.length:
        raise log.first.source.error("no row could be used")
    assumed = mode.assume_horizon(accepted.length, log.note)
    return accepted._replace(
        design=replace(accepted.design, horizon=accepted.length),
        warnings=lambda step: accepted.warnings(step) + assumed,
    )


def _measured(accepted: Accepted) -> Accepted:
    """Count the events while they wait on disk, since the first step's weights need the horizon."""
    released = pending = 0

    def counted() -> Iterator[Chunk]:
        nonlocal released, pending
        for chunk in accepted.chunks:
            released += len(chunk.events.arms)
            pending = chunk.counts.pending
            yield chunk

    chunks = spooled(counted())
    return accepted._replace(chunks=chunks, length=released + pending)
