"""One unbroken stretch of a worker's life. Any failure ends it, and all it held is dropped."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from streaming_ci._base.times import NEVER, SECOND, now
from streaming_ci._report import Report

from .._config import Config
from ._clients import Cluster, Interrupted, Message, Partition, Reader
from ._merge import Lane
from ._shard import Sample, Shard
from ._state import prepare, saved_places
from ._waiting import GroupWait, StallWatch

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.2
_POLL_SECONDS = 0.05
_LAYOUT_SECONDS = 2.0
# How far back a change of leader may have held up the records that producers sent.
_FAILOVER = 60 * SECOND


@dataclass
class Status:
    """What outlives a session. The counts are of records committed by this process."""

    on_report: Callable[[Report], None]
    group_wait: GroupWait
    stopping: threading.Event = field(default_factory=threading.Event)
    # Set once there is work in hand, or the worker is a standby.
    ready: bool = False
    drain_to: Sample | None = None
    drained: bool = False
    records: int = 0
    skipped: int = 0
    dead_letters: int = 0
    lag: int = 0
    shards: int = 0


class Session:
    def __init__(self, cluster: Cluster, config: Config, status: Status, drain: bool) -> None:
        self._cluster, self._config, self._status = cluster, config, status
        self._grace = config.kafka.seconds("grace")
        self._watched_since = self._last_pulse = time.monotonic()
        settings = config.kafka
        self._layout = prepare(cluster, settings)
        if drain and status.drain_to is None:
            status.drain_to = self._drain_sample()
        self._reader = cluster.reader(settings.group_id)
        self._onlooker: Reader | None = None  # reads the states that other workers save
        self._stalls = StallWatch(cluster, self._reader)
        self._group = status.group_wait.join(cluster)
        self._shards: dict[int, Shard] = {}
        self._split: set[str] = set()
        self._undrained = list(range(self._layout.shards))
        self._splits_at: Partition = settings.splits, 0
        self._interval = settings.seconds("emit_interval")
        self._next_tick = self._next_emit = self._next_layout = self._next_sample = 0.0

    def run(self) -> None:
        """Returns when stopped or drained."""
        while not self._status.stopping.is_set():
            self._pulse()
            if time.monotonic() >= self._next_tick:
                if not self._follow_group():
                    continue
                if self._tick():
                    self._status.drained = True
                    return
            self._start_rounds()
            self._fetch()
            for shard in self._shards.values():
                shard.work(self._status.drain_to is not None)
                if shard.must_commit():
                    self._commit(shard, publish=False)
        if self._group.poll() == frozenset(self._shards):
            self._commit_all()

    def _follow_group(self) -> bool:
        """Take up and give up shards as the group decides. False while it is deciding."""
        owned = self._group.poll()
        if owned is None:
            self._watched_since = time.monotonic()
            self._status.group_wait.wait(self._cluster)
            return False
        self._status.group_wait.joined()
        if owned != set(self._shards) or not self._status.ready:
            for number in self._shards.keys() - owned:
                self._shards.pop(number).writer.close()
            for number in sorted(owned - self._shards.keys()):
                shard = Shard(self._cluster, self._config, self._layout, number, self._reader.read)
                self._shards[number] = shard
                if self._status.drain_to is not None:
                    shard.start_round(self._status.drain_to)
            self._read_splits()
            self._status.ready, self._status.shards, self._status.lag = True, len(owned), 0
            if owned:
                log.info("Working on state partitions %s.", ", ".join(map(str, sorted(owned))))
            else:
                log.info("Standing by: other workers own every partition.")
        return True

    @property
    def _lanes(self) -> list[Lane]:
        return [lane for shard in self._shards.values() for lane in shard.merger.lanes]

    def _pulse(self) -> None:
        """Note a break in watching the topics."""
        moment = time.monotonic()
        if moment - self._last_pulse > max(2.0, self._grace / 2):  # one call took that long
            self._watched_since = moment
        self._last_pulse = moment

    def _tick(self) -> bool:
        """Commit what is due. True once a drain is complete."""
        moment = time.monotonic()
        drained = self._status.drain_to is not None and not any(
            shard.sample for shard in self._shards.values()
        )
        if moment >= self._next_emit or drained:
            self._commit_all()
            # However many shards there are, leave half the time for reading.
            self._next_emit = moment + max(self._interval, 2 * (time.monotonic() - moment))
        else:
            for shard in self._shards.values():
                shard.settle()
                if shard.reached_a_horizon():
                    self._commit(shard, publish=True)
        if moment >= self._next_layout:
            self._next_layout = moment + min(_LAYOUT_SECONDS, self._grace / 2)
            self._watch_inputs()
        self._next_tick = min(time.monotonic() + _TICK_SECONDS, self._next_emit)
        if not (drained and self._group_has_drained()):
            return False
        # Another worker may have found strays of an experiment that is at home here.
        self._read_splits()
        self._commit_all()
        return True

    def _start_rounds(self) -> None:
        idle = [shard for shard in self._shards.values() if shard.sample is None]
        if idle and self._status.drain_to is None and time.monotonic() >= self._next_sample:
            asked, wall = time.monotonic(), now()
            partitions = [lane.partition for shard in idle for lane in shard.merger.lanes]
            # With the true end as frontier, a round also waits for open transactions.
            frontier = self._cluster.offsets(partitions, "end")
            self._pulse()
            # Producers come back from a break one by one, so a quiet partition may not be idle.
            recovering = asked - self._watched_since < self._grace
            ceiling = wall - _FAILOVER if recovering else NEVER
            sample = Sample(frontier, wall, asked, self._watched_since, ceiling)
            self._next_sample = asked + _POLL_SECONDS
            for shard in idle:
                shard.start_round(sample)

    def _fetch(self) -> None:
        lanes = self._lanes
        if not lanes:
            self._status.stopping.wait(_POLL_SECONDS)
            return
        for lane in lanes:
            if lane.paused != lane.wants_pause():
                lane.paused = not lane.paused
                self._reader.set_paused(lane.partition, lane.paused)
        polled = self._reader.poll(_POLL_SECONDS)
        for lane in lanes:
            if lane.partition in polled or not lane.queue:
                lane.receive(polled.get(lane.partition, []), self._reader.positions[lane.partition])
        self._note_splits(polled.get(self._splits_at, []))

    def _commit_all(self) -> None:
        for shard in self._shards.values():
            self._commit(shard, publish=True)

    def _commit(self, shard: Shard, publish: bool) -> None:
        self._pulse()
        shard.settle()
        self._split.update(*(each.router.strays for each in self._shards.values()))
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
        lanes = self._lanes
        ends = self._cluster.offsets([lane.partition for lane in lanes], "end")
        self._status.lag = sum(max(ends[lane.partition] - lane.offset, 0) for lane in lanes)
        behind = [each for each in lanes if each.fetched < ends[each.partition] and not each.paused]
        self._stalls.watch([lane.partition for lane in behind])

    def _drain_sample(self) -> Sample:
        partitions, wall = self._layout.partitions(), now()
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

    def _read_splits(self) -> None:
        """Catch up with the split markers, then point the reader at them and at the inputs."""
        lanes = self._lanes
        offsets = {lane.partition: lane.fetched for lane in lanes}
        if self._layout.by_experiment and lanes:
            at = self._splits_at
            start, end = (self._cluster.offsets([at], edge)[at] for edge in ("start", "stable"))
            self._note_splits(list(self._reader.read(at, start, end)))
            offsets[at] = end
        self._reader.assign(offsets)
        for lane in lanes:
            lane.paused = False

    def _note_splits(self, markers: list[Message]) -> None:
        self._split.update(each.key.decode(errors="replace") for each in markers if each.key)
