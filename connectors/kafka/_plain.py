"""The quick way through a run of plain observations on a single partition."""

from collections.abc import Callable
from typing import Any

import msgspec

from .._config import Config
from .._decoding import MAX_RECORD
from .._fields import Fields
from ._ledger import Ledger
from ._merge import Lane


class _Plain(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    arm: str | int
    reward: float
    propensities: dict[str, float] | list[float]
    experiment: str | None = None


_decode = msgspec.json.Decoder(_Plain).decode


class PlainRun:
    """Takes records that need no ordering, id check or respelling, and stops at any other."""

    def __init__(self, config: Config, ledger: Ledger) -> None:
        self._ledger = ledger
        self._only = next(iter(config.experiments)) if len(config.experiments) == 1 else None
        self._routes: dict[str | None, tuple[Callable[..., bytes], Any, bytes | None]] = {}
        if config.fields == Fields() and config.kafka.start_time is None:
            keyed = config.kafka.partitioning == "by_experiment"
            for name, tracked in ledger.tracked.items():
                if name in config.experiments and tracked.rules.reward_window is None:
                    key = name.encode() if keyed else None
                    self._routes[name] = tracked.engine.checker.row, tracked.engine.append, key

    def take(self, lane: Lane, unnamed_go_to: str | None) -> int:
        """Gives how many it took."""
        queue, frontier, routes, count = lane.queue, lane.frontier, self._routes, 0
        # These records are not journaled, which pays only where a snapshot costs less.
        if not routes or len(queue) < 100 or len(queue) < self._ledger.size:
            return 0
        if unnamed_go_to == self._only and self._only in routes and len(self._ledger.tracked) == 1:
            routes[None] = routes[self._only]
        try:
            for offset, _, key, value, _ in queue:
                if offset >= frontier or value is None or len(value) > MAX_RECORD:
                    break
                event = _decode(value)
                check, append, own_key = routes[event.experiment]
                if own_key is not None and key != own_key:
                    break
                append(check(event.arm, event.reward, event.propensities))
                count += 1
        except (ValueError, KeyError):
            pass  # the router will say what is wrong, or read what is only unusual
        for _ in range(count):
            queue.popleft()
        self._ledger.needs_snapshot |= count > 0
        return count
