"""One unbroken stretch of a worker's life. Any failure ends it, and all it held is dropped."""

import itertools
import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from streaming_ci._base.text import listing
from streaming_ci._base.times import NEVER, SECOND, now
from streaming_ci._report import Report

from .._failures import Refusal
from ._clients import Cluster, Interrupted, Message, Partition, Reader
from ._cursor import Cursor
from ._intake import Intake
from ._merge import Lane, Sample
from ._schemas import Registry
from ._shard import Shard
from ._state import prepare, saved_places
from ._superseding import VersionedWatch, wait_for_current_config
from ._waiting import GroupWait

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.2
_POLL_SECONDS = 0.05
_LAYOUT_SECONDS = 2.0
_LONGEST_SILENCE = 20.0
_LOG_SECONDS, _NOTABLE_LAG = 30.0, 10_000
# How far back a change of leader may have held up the records that producers sent.
_FAILOVER = 60 * SECOND


@dataclass
class Status:
    """What outlives a session. The counts are of records committed by this process."""

    on_report: Callable[[Report], None]
    group_wait: GroupWait
    watch: VersionedWatch
    registry: Registry
    stopping: threading.Event = field(default_factory=threading.Event)
    # Set once there is work in hand, or the worker is a standby.
    ready: bool = False
    drain_to: Sample | None = None
    drained: bool = False
    registry_down: bool = False
    records: int = 0
    skipped: int = 0
    dead_letters: int = 0
    lag: int = 0
    catch_up_lag: int = 0
    shards: int = 0


class Session:
    def __init__(self, cluster: Cluster, status: Status, drain: bool, allow_grace: bool) -> None:
        self._cluster, self._status = cluster, status
        settings = status.watch.config.kafka
        self._grace = settings.seconds("grace")
        self._layout = prepare(cluster, settings)
        wait_for_current_config(cluster, status.watch, self._layout.shards, status.stopping, drain)
        if status.watch.is_superseded:
            raise Interrupted("the worker's config is older than that of the saved state")
        self._config, self._version = status.watch.config, status.watch.version
        if drain and status.drain_to is None:
            status.drain_to = self._drain_sample(self._grace if allow_grace else 0.0)
        self._watched_since = self._last_pulse = time.monotonic()
        # One for each set of cursors that share no partition. Those that catch up come last.
        self._intakes, self._up_to_date = [Intake(cluster, settings.group_id)], 0
        self._onlooker: Reader | None = None  # reads the states that other workers save
        self._group = status.group_wait.join(cluster)
        self._shards: dict[int, Shard] = {}
        self._split: set[str] = set()
        self._undrained = list(range(self._layout.shards))
        self._splits_at: Partition = settings.splits, 0
        self._interval = settings.seconds("emit_interval")
        self._next_tick = self._next_emit = self._next_layout = self._next_sample = 0.0
        self._next_log = time.monotonic() + _LOG_SECONDS

    def run(self) -> None:
        """Returns when stopped or drained."""
        while not self._status.stopping.is_set():
            self._pulse()
            if time.monotonic() >= self._next_tick:
                if not self._follow_group():
                    continue
                self._follow_config()
                if self._tick():
                    for shard in self._shards.values():
                        for conflict in shard.paused.values():
                            raise Refusal(conflict)
                    self._status.drained = True
                    return
            self._start_rounds()
            self._fetch()
            self._work()
        if self._group.poll() == frozenset(self._shards):
            self._commit_all()

    def _follow_group(self) -> bool:
        """Take up and give up shards as the group decides. False while it is deciding."""
        owned, status, layout = self._group.poll(), self._status, self._layout
        if owned is None:
            self._watched_since = time.monotonic()
            status.group_wait.wait(self._cluster)
            return False
        status.group_wait.joined()
        if owned != set(self._shards) or not status.ready:
            for number in self._shards.keys() - owned:
                self._shards.pop(number).writer.close()
            for number in sorted(owned - self._shards.keys()):
                read = self._intakes[0].reader.read
                self._shards[number] = Shard(
                    self._cluster,
                    self._config,
                    self._version,
                    layout,
                    number,
                    read,
                    status.registry,
                )
            self._assign()
            status.ready, status.shards, status.lag = True, len(owned), 0
            if owned:
                names = [name for name in self._config.experiments if layout.home(name) in owned]
                log.info("Working on %s.", listing(names, 5) or "no experiment yet")
            else:
                log.info("Standing by: other workers have all the experiments.")
        return True

    def _follow_config(self) -> None:
        if self._status.drain_to is None:
            self._status.watch.look()
        changed = self._status.watch.config is not self._config
        self._config, self._version = self._status.watch.config, self._status.watch.version
        if due := [each for each in self._shards.values() if changed or each.needs_configuring]:
            for shard in due:
                self._commit(shard, publish=False)
                shard.configure(self._config, self._version)
            self._assign()
            self._next_emit = 0.0

    def _work(self) -> None:
        status, shards = self._status, self._shards.values()
        for shard in shards:
            shard.work(status.drain_to is not None)
            if shard.must_commit():
                self._commit(shard, publish=False)
        outages = [cursor.outage for each in shards for cursor in each.cursors if cursor.outage]
        if outages and (not status.registry_down or time.monotonic() > self._next_log):
            self._next_log = time.monotonic() + _LOG_SECONDS
            log.warning("Waiting, with nothing lost: %s.", outages[0])
        status.registry_down = bool(outages)

    def _pulse(self) -> None:
        """Note a break in watching the topics."""
        moment = time.monotonic()
        if moment - self._last_pulse > max(2.0, self._grace / 2):  # one call took that long
            self._watched_since = moment
        self._last_pulse = moment

    def _tick(self) -> bool:
        """Commit what is due. True once a drain is complete."""
        moment = time.monotonic()
        if moment >= self._next_layout:
            self._next_layout = moment + min(_LAYOUT_SECONDS, self._grace / 2)
            self._watch_inputs()
        end = self._status.drain_to
        drained = end is not None and all(each.has_completed(end) for each in self._shards.values())
        if moment >= self._next_emit or drained:
            self._commit_all()
            # However many reports there are, a backlog gets most of the time.
            times_as_long = 10 if self._status.lag > _NOTABLE_LAG else 2
            taken = time.monotonic() - moment
            busy = sum(each.reporting for each in self._shards.values())
            pause = min(times_as_long * busy, _LONGEST_SILENCE)
            self._next_emit = moment + max(self._interval, 2 * taken, pause)
        else:
            for shard in self._shards.values():
                shard.settle()
                if shard.reached_a_horizon():
                    self._commit(shard, publish=True)
        self._next_tick = min(time.monotonic() + _TICK_SECONDS, self._next_emit)
        if not (drained and self._group_has_drained()):
            return False
        # Another worker may have found misplaced records of an experiment of ours.
        self._assign()
        self._commit_all()
        return True

    def _start_rounds(self) -> None:
        idle = [shard for shard in self._shards.values() if shard.wants_round]
        if (end := self._status.drain_to) is not None:
            for shard in idle:
                if not shard.has_completed(end):
                    shard.main.merger.start_round(end)
        elif idle and time.monotonic() >= self._next_sample:
            asked, wall = time.monotonic(), now()
            partitions = list({lane.partition for each in idle for lane in each.main.merger.lanes})
            # With the true end as frontier, a round also waits for open transactions.
            frontier = self._cluster.offsets(partitions, "end")
            self._pulse()
            # Producers come back from a break one by one, so a quiet partition may not be idle.
            recovering = asked - self._watched_since < self._grace
            ceiling = wall - _FAILOVER if recovering else NEVER
            sample = Sample(frontier, wall, asked, self._watched_since, ceiling)
            self._next_sample = asked + _POLL_SECONDS
            for shard in idle:
                shard.main.merger.start_round(sample)

    def _fetch(self) -> None:
        first, *others = self._intakes
        if not first.lanes:
            self._status.stopping.wait(_POLL_SECONDS)
            return
        busy = [each.fetch(_POLL_SECONDS / 5 / len(others)) for each in others]
        polled = first.fetch(0.0 if any(busy) else _POLL_SECONDS)
        self._note_splits(polled.get(self._splits_at, []))

    def _commit_all(self) -> None:
        for shard in self._shards.values():
            self._commit(shard, publish=True)

    def _commit(self, shard: Shard, publish: bool) -> None:
        self._pulse()
        shard.settle()
        self._split.update(*(each.main.source.misplaced for each in self._shards.values()))
        done = shard.commit(self._group.token, self._split, publish)
        if done is not None:
            status = self._status
            status.records += done.records
            status.skipped += done.skipped
            status.dead_letters += done.dead_letters
            for report in done.reports:
                status.on_report(report)

    def _watch_inputs(self) -> None:
        if self._cluster.topics(self._layout.inputs) != self._layout.inputs:
            raise Interrupted("the input topics have changed")
        status = self._status
        ends = self._cluster.offsets([lane.partition for lane in self._intakes[0].lanes], "end")
        lags = [each.lag(ends) for each in self._intakes]
        status.lag = max(lags[: self._up_to_date], default=0)
        status.catch_up_lag = max(lags[self._up_to_date :], default=0)
        if (
            max(status.lag, status.catch_up_lag) > _NOTABLE_LAG
            and time.monotonic() > self._next_log
        ):
            self._next_log = time.monotonic() + _LOG_SECONDS
            catching_up = [
                name for each in self._shards.values() if each.second for name in each.second.names
            ]
            also = (
                f", and {listing(catching_up, 5)} by {status.catch_up_lag:,}" if catching_up else ""
            )
            log.info("The experiments lag by %s records%s.", f"{status.lag:,}", also)

    def _drain_sample(self, grace: float) -> Sample:
        partitions, wall = self._layout.partitions(), now()
        self._status.stopping.wait(grace)
        ends, stable = (self._cluster.offsets(partitions, edge) for edge in ("end", "stable"))
        unsettled = {partition for partition in partitions if stable[partition] < ends[partition]}
        if unsettled:
            log.warning("A producer's transaction is open, so events after it stay pending.")
        return Sample(stable, wall, unsettled=unsettled)

    def _group_has_drained(self) -> bool:
        """By the other workers' saved states, since the group's own offsets can expire."""
        assert self._status.drain_to is not None
        ends, settings = self._status.drain_to.frontier, self._config.kafka
        for number in [each for each in self._undrained if each not in self._shards]:
            self._onlooker = self._onlooker or self._cluster.reader(settings.group_id)
            reached = saved_places(self._cluster, (settings.state, number), self._onlooker.read)
            if any(
                reached.get(at, -1) < ends.get(at, -1) for at in self._layout.partitions(number)
            ):
                return False
            self._undrained.remove(number)
        return True

    def _assign(self) -> None:
        """Catch up with the split markers, then point the readers at them and at the inputs."""
        shards, at, markers = self._shards.values(), self._splits_at, {}
        if self._layout.by_experiment and shards:
            start, markers[at] = (
                self._cluster.offsets([at], edge)[at] for edge in ("start", "stable")
            )
            self._note_splits(list(self._intakes[0].reader.read(at, start, markers[at])))
        main = self._apart([each.main for each in shards]) or [[]]
        behind = self._apart([each.second for each in shards if each.second])
        self._up_to_date, intakes = len(main), self._intakes
        while len(intakes) > len(main + behind):
            intakes.pop().reader.close()
        while len(intakes) < len(main + behind):
            intakes.append(Intake(self._cluster, self._config.kafka.group_id))
        for intake, lanes in zip(intakes, main + behind, strict=True):
            intake.assign(lanes, markers if intake is intakes[0] else {})

    def _apart(self, cursors: list[Cursor]) -> list[list[Lane]]:
        """A reader can stand at only one place in a partition."""
        lanes = [each.merger.lanes for each in cursors]
        return [list(itertools.chain(*lanes))] if self._layout.by_experiment and lanes else lanes

    def _note_splits(self, markers: list[Message]) -> None:
        self._split.update(each.key.decode(errors="replace") for each in markers if each.key)
