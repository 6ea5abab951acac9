"""One shard while a worker owns it: restoring it, feeding it and committing it."""

import logging
import time
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import msgspec

from streaming_ci._base.text import listing, quote
from streaming_ci._base.times import DAWN, SECOND
from streaming_ci._decision import caution
from streaming_ci._report import Report

from .._config import Config
from .._failures import Refusal
from .._reading import explained
from ._clients import Cluster, Interrupted, Outgoing, ReadRange
from ._cursor import Cursor
from ._merge import Sample
from ._publishing import Circumstances, Publisher, rejection_warnings
from ._schemas import Registry
from ._source import TopicSource
from ._state import (
    MISS,
    MOVE,
    ConfigVersion,
    Entry,
    Layout,
    Ledger,
    Position,
    Progress,
    Roster,
    Store,
    begin,
    resume,
    with_archived,
)

log = logging.getLogger(__name__)

# Commit early rather than hold more than this.
_MOST_ENTRIES = 200_000
_MOST_DEAD_BYTES = 16 << 20
# The others wait for a cursor that has so few records to go.
_NEARLY_THERE = 20_000


class Committed(NamedTuple):
    reports: list[Report]
    records: int
    skipped: int
    dead_letters: int


class Shard:
    """Its `main` cursor has the experiments that are up to date.

    Those that are behind take turns in a `second`, which repeats the last round that the main one
    completed, and they join it when both stand at the same offsets.
    """

    def __init__(
        self,
        cluster: Cluster,
        config: Config,
        version: ConfigVersion,
        layout: Layout,
        number: int,
        read: ReadRange,
        registry: Registry,
    ) -> None:
        self._cluster, self._layout, self._number = cluster, layout, number
        self._read, self._registry = read, registry
        settings = config.kafka
        # Fence the last owner first, or it could commit after we have read its state.
        self.writer = cluster.writer(f"{settings.state}-{number}")
        where = settings.state, number
        first, end = (cluster.offsets([where], edge)[where] for edge in ("start", "end"))
        self._ledger, self._store = Ledger(), Store(where)
        saved = self._store.restore(lambda at: read(where, at, end), first, end, self._ledger)
        if saved is None:
            self._progress = begin(cluster, config, layout, number, read)
        elif version.is_older_than(saved.config):
            raise Interrupted("another worker has saved the state under a newer config")
        else:
            self._progress = resume(cluster, config, layout, number, saved)
        self._publisher = Publisher(settings, number)
        self._grace = settings.seconds("grace")
        self._last_round: Sample | None = None
        self.reporting = 0.0  # the seconds of work that the last commit's reports took
        self.paused: dict[str, str] = {}
        self._ended: dict[str, str] = {}
        self._is_new = saved is None
        self.configure(config, version)

    def configure(self, config: Config, version: ConfigVersion) -> None:
        """Call this with nothing uncommitted, and then read on from the cursors' offsets."""
        ledger, progress = self._ledger, self._progress
        # A worker that merely starts with the same config does not make that any newer.
        known = progress.config
        self._version = known if known and known.digest == version.digest else version
        self._config, homes = config, {name: self._layout.home(name) for name in config.experiments}
        self._own = {
            name: each for name, each in config.experiments.items() if homes[name] == self._number
        }
        self._other_homes = {name: home for name, home in homes.items() if name not in self._own}
        for topic in config.kafka.topics:
            self._publisher.explained[topic] = explained(config.spelling(topic).fields)
        present = Position(progress.places, progress.watermark, progress.unnamed_go_to)
        ledger.separate()
        for name, tracked in ledger.tracked.items():
            ledger.advance([name], (tracked.standing.behind or present).watermark)
        self._archived = [
            ledger.tracked.pop(name) for name in config.archived if name in ledger.tracked
        ]

        reached, self._is_new = None if self._is_new else present, False
        roster = Roster(
            ledger, config, self._own, reached, progress.archived, self._cluster, self._read
        )
        for name in roster.ended.keys() - self._ended.keys():
            log.error("Not counted: %s.", roster.ended[name])
        self._ended = roster.ended
        self._own = {name: each for name, each in self._own.items() if name not in roster.ended}
        for name in roster.paused.keys() - self.paused.keys():
            log.error("Paused: %s.", roster.paused[name])
        self.paused, self._successor = roster.paused, roster.successor
        current = [
            name for name in self._own if not (name in self.paused or name in roster.waiting)
        ]
        self.main = self._cursor(current, present, is_main=True)
        self.second: Cursor | None = None
        if first := next(iter(roster.waiting.values()), None):
            names = [name for name, behind in roster.waiting.items() if behind == first]
            self.second = self._cursor(names, first)
            log.info("Catching up: %s.", listing(names))
        self._last_round, self.needs_configuring = None, False
        self._quiet_since = time.monotonic()

    @property
    def cursors(self) -> list[Cursor]:
        return [self.main, self.second] if self.second else [self.main]

    @property
    def wants_round(self) -> bool:
        if self.main.merger.sample is not None or self.needs_configuring:
            return False
        if self.second is None or self.second.outage or self._last_round is None:
            return True
        return self._to_go(self.second) > _NEARLY_THERE

    def has_completed(self, sample: Sample) -> bool:
        return self._last_round is sample and self.second is None

    def work(self, draining: bool) -> None:
        """Take the records that have been fetched, and end the round if it is complete."""
        if (sample := self.main.run()) is not None:
            self._last_round = sample
            self._close_windows(sample, draining)
        if self.second is None or self._last_round is None:
            return
        merger, ahead = self.second.merger, self.main.merger
        if merger.sample is None and ahead.sample is None:
            merger.start_round(self._last_round._replace(frontier=ahead.offsets))
        elif merger.sample is None:
            merger.start_round(self._last_round)
        if self.second.run() and ahead.sample is None and merger.offsets == ahead.offsets:
            self.needs_configuring = True

    def settle(self) -> None:
        """Bring every experiment up to the watermark, and hold it to the limit."""
        limit, most_units = self._config.kafka.max_pending, self._config.kafka.max_units
        for cursor in self.cursors:
            self._ledger.advance(cursor.names, cursor.merger.watermark)
            for name in cursor.names:
                pipeline = self._ledger.tracked[name].pipeline
                usage = pipeline.usage(name)
                if most_units < min(usage.units, self._own[name].design.horizon):
                    raise Refusal(
                        f"experiment {quote(name)} has over {most_units:,} units, which is "
                        "max_units. Raise it and start again; nothing is lost"
                    )
                if len(pipeline.line) + usage.backlog > limit:
                    raise Refusal(
                        f"experiment {quote(name)} has over {limit:,} events pending, which is "
                        "max_pending. Raise it and start again; nothing is lost"
                    )

    def must_commit(self) -> bool:
        ledger = self._ledger
        if ledger.entries > _MOST_ENTRIES and ledger.entries >= ledger.size:
            ledger.needs_snapshot = True  # which costs less, so the journal can go
            ledger.clear_journal()
        dead = sum(cursor.dead_letters.size for cursor in self.cursors)
        return ledger.entries > _MOST_ENTRIES or dead > _MOST_DEAD_BYTES

    def reached_a_horizon(self) -> bool:
        return any(
            tracked.done and self._publisher.step(name) < tracked.buffer.design.horizon
            for name in self._own
            for tracked in [self._ledger.tracked[name]]
        )

    def commit(self, token: Any, split: Collection[str], publish: bool) -> Committed | None:
        """Save state, offsets, reports and dead letters in one transaction, if anything changed.

        After any failure here the shard must be dropped: its memory is ahead of what was saved.
        """
        ledger, progress = self._ledger, self._note_positions()
        started = time.thread_time()
        changed = list(filter(None, self._reports(progress, split, publish)))
        self.reporting = time.thread_time() - started
        if not (changed or ledger.needs_snapshot or ledger.journal or progress != self._progress):
            return None
        records = [record for _, own in changed for record in own]
        for cursor in self.cursors:
            records += cursor.dead_letters.letters
        splits = self._config.kafka.splits
        records += [
            Outgoing(splits, name.encode(), b"split") for name in self.main.source.misplaced
        ]
        records += self._store.records(ledger, progress)

        self.writer.begin()
        # Check every send first: a commit can report success for a transaction that was aborted.
        offsets = self.writer.write_all(records)
        reached = {(at.topic, at.partition): at.offset for at in progress.places}
        if not self._layout.speaks_for_inputs(self._number):
            # An offset of some kind is what makes the group check that the shard is still ours.
            reached = {(self._config.kafka.state, self._number): (offsets[-1] or 0) + 1}
        self.writer.commit(reached, token)

        self._store.committed(offsets[-1])
        for tracked in self._archived:
            log.info("Archived %s, and freed its state.", quote(tracked.buffer.design.name))
        self._progress, self._archived, main = progress, [], self.main
        rejected = sum(cursor.dead_letters.committed() for cursor in self.cursors)
        done = Committed([report for report, _ in changed], main.records, main.skipped, rejected)
        main.source.misplaced.clear()
        main.records = main.skipped = 0
        return done

    def _cursor(self, names: list[str], position: Position, is_main: bool = False) -> Cursor:
        whole_from = (
            self._progress.whole_from if is_main and self._config.kafka.start_time is None else DAWN
        )
        self._ledger.advance(names, position.watermark)
        self._ledger.combine(names)
        experiments = [self._ledger.tracked[name] for name in names]
        homes = self._other_homes if is_main else {}
        source = TopicSource(
            self._config, experiments, position, self._registry, homes, self._successor
        )
        is_first = is_main and self._layout.speaks_for_inputs(self._number)
        return Cursor(self._config, self._ledger, source, position, whole_from, is_first)

    def _to_go(self, cursor: Cursor) -> int:
        return sum(self.main.merger.offsets.values()) - sum(cursor.merger.offsets.values())

    def _note_positions(self) -> Progress:
        ledger, present = self._ledger, self.main.position()
        if self.second is not None:
            behind = self.second.position()
            for name in self.second.names:
                if ledger.tracked[name].standing.behind != behind:
                    ledger.apply(Entry(MOVE, name, position=behind))
        # Records that name no experiment have gone to another, so the earlier one cannot have them.
        earlier = ledger.tracked.get(name := self._progress.unnamed_go_to or "")
        if earlier is not None and present.unnamed_go_to != name and not earlier.done:
            ledger.apply(Entry(MISS, name))
        return msgspec.structs.replace(
            self._progress,
            places=present.places,
            watermark=present.watermark,
            unnamed_go_to=present.unnamed_go_to,
            catching_up=self.second is not None,
            config=self._version,
            archived=with_archived(self._progress.archived, self._archived),
        )

    def _reports(
        self, progress: Progress, split: Collection[str], publish: bool
    ) -> Iterator[tuple[Report, list[Outgoing]] | None]:
        for tracked in self._archived:
            name = tracked.buffer.design.name
            yield self._publisher.changed(tracked, Circumstances("archived", [], name in split))
        rejecting = rejection_warnings(progress.places)
        for name in self._own if publish else ():
            tracked = self._ledger.tracked[name]
            around = Circumstances("running", [] if tracked.done else rejecting, name in split)
            if name in self.paused:
                why = caution("paused", reason=self.paused[name])
                around = around._replace(state="paused", warnings=[why])
            elif tracked.standing.behind is not None:
                around = around._replace(state="catching_up", warnings=[caution("catching_up")])
            yield self._publisher.changed(tracked, around)

    def _close_windows(self, sample: Sample, draining: bool) -> None:
        merger, until = self.main.merger, None
        if merger.events:
            self._quiet_since = time.monotonic()
        if draining:
            if not any(lane.partition in sample.unsettled for lane in merger.lanes):
                until = sample.wall
        # Silence counts only while it is watched: after a break, producers may be catching up too.
        elif sample.asked - max(self._quiet_since, sample.watched_since) >= self._grace:
            until = sample.wall - round(self._grace * SECOND)
        if until is not None:
            self.main.close_windows(until)
