"""What the HTTP API answers from: each experiment's latest report and its history."""

import threading
import time
import weakref
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import msgspec

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import quote
from streaming_ci._metrics import MetricSums
from streaming_ci._report import Report
from streaming_ci._state import Buffer

from .._reports import Difference, History, is_split, without_intervals

_SAMPLE_SECONDS = 1.0
_RECENT_SECONDS = 0.25


class Health(NamedTuple):
    alive: bool = True
    ready: bool = True
    workers: Literal["alive", "dead", "unknown"] = "unknown"


@dataclass(frozen=True)
class Entry:
    report: Report
    updated: float  # Unix time
    buffer: Callable[[], Buffer] | None = None

    @property
    def age(self) -> float:
        return round(max(time.time() - self.updated, 0.0), 3)

    def difference(
        self,
        rows: list[Difference],
        work_out: Callable[[MetricSums, int, int], Difference],
        arm: str,
        baseline: str,
        metric: str | None,
    ) -> Difference | None:
        """None if the report's rows lack this pair and there is no state to work it out from."""
        for row in rows:
            if (row.arm, row.baseline) == (arm, baseline):
                return row
        if self.buffer is None:
            return None
        state = self.buffer().read()
        row = work_out(state.of(metric), *map(state.design.position, (arm, baseline)))
        return without_intervals(row) if is_split(self.report) else row


class Board:
    """Reports are pushed to it. Safe across threads."""

    def __init__(self) -> None:
        self._entries: dict[str, Entry] = {}
        self._histories: dict[tuple[str, str | None], History] = {}  # anew if it is counted again
        self._lock = threading.Lock()

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def publish(
        self,
        report: Report,
        updated: float | None = None,
        buffer: Callable[[], Buffer] | None = None,
    ) -> None:
        self.remember(report)
        with self._lock:
            self._entries[report.experiment] = Entry(report, updated or time.time(), buffer)

    def remember(self, report: Report) -> None:
        """Add to the history alone."""
        with self._lock:
            self._histories.setdefault((report.experiment, report.counts_from), History()).add(
                report
            )

    def entries(self) -> list[Entry]:
        with self._lock:
            return [self._entries[name] for name in sorted(self._entries)]

    def entry(self, name: str) -> Entry | None:
        return self._entries.get(name)

    def at_hand(self, name: str, may_be_recent: bool) -> Entry | None:
        """The entry, if it can be had without work. `may_be_recent` allows a moment's delay."""
        return self._entries.get(name)

    def history(self, entry: Entry) -> list[msgspec.Raw]:
        with self._lock:
            return self._histories[entry.report.experiment, entry.report.counts_from].points(
                entry.report
            )

    def health(self) -> Health:
        return Health()

    def worker_metrics(self) -> Mapping[str, int]:
        return {}


class LiveBoard(Board):
    """Reads a service's own experiments when asked, and once a second for the history."""

    def __init__(self, sources: Iterable[Any] | Mapping[str, Any]) -> None:
        super().__init__()
        self._given = sources if isinstance(sources, Mapping) else _by_name(sources)
        for source in self._given.values():
            _buffer_of(source)
        self._refreshing = threading.Lock()
        self._read_at: dict[str, float] = {}
        threading.Thread(target=_sample, args=(weakref.ref(self),), daemon=True).start()

    def __contains__(self, name: str) -> bool:
        return name in self._given

    def entries(self) -> list[Entry]:
        return list(filter(None, map(self.entry, sorted(self._given))))

    def entry(self, name: str) -> Entry | None:
        source = self._given.get(name)
        if source is None:
            return None
        with self._refreshing:
            started = time.monotonic()
            report, before = replace(source.report(), experiment=name), super().entry(name)
            if before is None or before.report != report:
                self.publish(report, buffer=lambda: _buffer_of(source))
            self._read_at[name] = started
            return super().entry(name)

    def at_hand(self, name: str, may_be_recent: bool) -> Entry | None:
        recent = time.monotonic() < self._read_at.get(name, 0.0) + _RECENT_SECONDS
        return super().entry(name) if may_be_recent and recent else None


def _buffer_of(source: Any) -> Buffer:
    buffer = getattr(source, "_buffer", None)
    if not isinstance(buffer, Buffer):
        raise InvalidDesign(
            f"expected an Experiment, a join or a FlooredPolicy, not {type(source).__name__}"
        )
    return buffer


def _by_name(sources: Iterable[Any]) -> dict[str, Any]:
    named = {}
    for source in sources:
        name = _buffer_of(source).design.name
        if name in named:
            raise InvalidDesign(f"two experiments are named {quote(name)}; give each its own name")
        named[name] = source
    return named


def _sample(reference: "weakref.ref[LiveBoard]") -> None:
    while (board := reference()) is not None:
        board.entries()
        del board  # so that the thread ends when the app is gone
        time.sleep(_SAMPLE_SECONDS)
