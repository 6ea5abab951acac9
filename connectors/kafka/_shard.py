"""One shard while a worker owns it: restoring it, feeding it and committing it."""

import logging
import time
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import msgspec

from streaming_ci._base.text import listing, quote
from streaming_ci._base.times import NEVER, SECOND
from streaming_ci._report import Counts, Report, UnitCounts

from .._config import Config
from .._failures import Refusal
from .._reports import as_split, slot
from ._clients import STATE_HEADER, Cluster, Outgoing, Partition, ReadRange
from ._merge import Merger
from ._routing import Router
from ._state import Layout, Ledger, Store, begin, resume, signature

log = logging.getLogger(__name__)

# Commit early rather than hold more than this.
_MOST_ENTRIES = 50_000
_MOST_DEAD_BYTES = 16 << 20
_DEAD_LETTERS_LOGGED = 5
# Enough for 1,000 arms. With its report, that compresses to well under the broker's 1 MB.
_LARGEST_HEADER = 700_000


class Sample(NamedTuple):
    """End offsets, and when they were asked for: by the wall clock and by the monotonic one."""

    frontier: Mapping[Partition, int]
    wall: int
    asked: float = 0.0
    # Since when the broker has been answering without a break.
    watched_since: float = 0.0
    ceiling: int = NEVER  # the time beyond which partitions may not be complete
    unsettled: Collection[Partition] = ()


class Committed(NamedTuple):
    reports: list[Report]
    records: int
    skipped: int
    dead_letters: int


class Shard:
    def __init__(
        self, cluster: Cluster, config: Config, layout: Layout, number: int, read: ReadRange
    ) -> None:
        self._config = config
        settings = config.kafka
        # Fence the last owner first, or it could commit after we have read its state.
        self.writer = cluster.writer(f"{settings.state}-{number}")
        where = settings.state, number
        first, end = (cluster.offsets([where], edge)[where] for edge in ("start", "end"))
        self._ledger, self._store = Ledger(), Store(where)
        saved = self._store.restore(lambda at: read(where, at, end), first, end, self._ledger)
        self._signature = signature(settings, number)
        if saved is None:
            self._progress = begin(cluster, config, layout, number, read)
        else:
            self._progress = resume(cluster, config, layout, number, saved)

        self._own = {
            name: each for name, each in config.experiments.items() if layout.home(name) == number
        }
        added = self._ledger.configure(self._own)
        if added and saved is not None:
            log.warning("%s: new in the config, so only records from now on count.", listing(added))
        self._grace = settings.seconds("grace")
        places, watermark = self._progress.places, self._progress.watermark
        self.merger = Merger(places, round(self._grace * SECOND), watermark)
        self.router = Router(config, layout, number, self._ledger, self._progress)
        self._ledger.advance(watermark)

        self.sample: Sample | None = None  # of the round in progress
        self._quiet_since = time.monotonic()
        self._published: dict[str, tuple[int, Counts, UnitCounts | None, bool]] = {}

    def start_round(self, sample: Sample) -> None:
        self.sample = sample
        self.merger.start_round(sample.frontier, sample.wall, sample.unsettled, sample.ceiling)

    def work(self, draining: bool) -> None:
        """Take the records that have been fetched, and end the round if it is complete."""
        sample = self.sample
        if sample is None:
            return
        self.router.take_plain(self.merger.lanes[0])
        if not self.merger.run(self.router.handle):
            return
        self.sample = None
        if self.merger.events:
            self._quiet_since = time.monotonic()
        if draining:
            if not any(lane.partition in sample.unsettled for lane in self.merger.lanes):
                self._close_windows(sample.wall)
        # Silence counts only while it is watched: after a break, producers may be catching up too.
        elif sample.asked - max(self._quiet_since, sample.watched_since) >= self._grace:
            self._close_windows(sample.wall - round(self._grace * SECOND))

    def settle(self) -> None:
        """Bring every experiment up to the watermark, and hold it to the limit."""
        self._ledger.advance(self.merger.watermark)
        self.router.settle()
        limit, most_units = self._config.kafka.max_pending, self._config.kafka.max_units
        for name, settings in self._own.items():
            pipeline = self._ledger.tracked[name].pipeline
            if most_units < min(pipeline.units, settings.design.horizon):
                raise Refusal(
                    f"experiment {quote(name)} has over {most_units:,} units, which is max_units. "
                    "Raise it and start again; nothing is lost"
                )
            if sum(pipeline.queues) > limit:
                raise Refusal(
                    f"experiment {quote(name)} has over {limit:,} events pending, which is "
                    "max_pending. Raise it and start again; nothing is lost"
                )

    def must_commit(self) -> bool:
        return (
            len(self._ledger.journal) > _MOST_ENTRIES or self.router.dead_bytes > _MOST_DEAD_BYTES
        )

    def reached_a_horizon(self) -> bool:
        return any(
            self._ledger.tracked[name].done and self._published_step(name) < each.design.horizon
            for name, each in self._own.items()
        )

    def commit(self, token: Any, split: Collection[str], publish: bool) -> Committed | None:
        """Save state, offsets, reports and dead letters in one transaction, if anything changed.

        After any failure here the shard must be dropped: its memory is ahead of what was saved.
        """
        router, settings = self.router, self._config.kafka
        progress = msgspec.structs.replace(
            self._progress,
            places=[lane.place() for lane in self.merger.lanes],
            watermark=self.merger.watermark,
            unnamed_go_to=router.unnamed_go_to,
        )
        reports, records = self._changed_reports(split) if publish else ([], [])
        unsaved = self._ledger.needs_snapshot or self._ledger.journal or progress != self._progress
        if not (unsaved or reports):
            return None
        records += router.dead_letters
        records += [Outgoing(settings.splits, name.encode(), b"split") for name in router.strays]
        records += self._store.records(self._ledger, progress)

        self.writer.begin()
        # Check every send first: a commit can report success for a transaction that was aborted.
        offsets = self.writer.write_all(records)
        self.writer.commit({(at.topic, at.partition): at.offset for at in progress.places}, token)

        self._store.committed(offsets[-1])
        self._progress = progress
        _log_dead_letters(router.dead_letters)
        done = Committed(reports, router.records, router.skipped, len(router.dead_letters))
        router.dead_letters, router.strays = [], set()
        router.records = router.skipped = router.dead_bytes = 0
        return done

    def _close_windows(self, until: int) -> None:
        self._ledger.close_windows(max(until, self.merger.watermark))

    def _published_step(self, name: str) -> int:
        return self._published[name][0] if name in self._published else 0

    def _changed_reports(self, split: Collection[str]) -> tuple[list[Report], list[Outgoing]]:
        reports, records, settings = [], [], self._config.kafka
        for name in self._own:
            tracked = self._ledger.tracked[name]
            counts = tracked.pipeline.current_counts(), tracked.pipeline.matcher.unit_counts()
            now = tracked.buffer.events, *counts, name in split
            if now == self._published.get(name):
                continue
            report = as_split(tracked.report()) if name in split else tracked.report()
            value = msgspec.json.encode(report)
            reports.append(report)
            saved = msgspec.json.encode(tracked.buffer.save())
            headers = [(STATE_HEADER, saved)] if len(saved) <= _LARGEST_HEADER else []
            records.append(Outgoing(settings.estimates_topic, name.encode(), value, None, headers))
            if slot(report.step) > slot(self._published_step(name)):
                key = f"{name}/{slot(report.step)}".encode()
                records.append(Outgoing(settings.history, key, value, None, [self._signature]))
            self._published[name] = now
        return reports, records


def _log_dead_letters(letters: list[Outgoing]) -> None:
    for letter in letters[:_DEAD_LETTERS_LOGGED]:
        origin = {name: value.decode() for name, value in letter.headers}
        log.warning(
            "Rejected %(topic)s partition %(partition)s offset %(offset)s: %(reason)s", origin
        )
    if len(letters) > _DEAD_LETTERS_LOGGED:
        more = len(letters) - _DEAD_LETTERS_LOGGED
        log.warning("Rejected %d more records; all are in %s.", more, letters[0].topic)
