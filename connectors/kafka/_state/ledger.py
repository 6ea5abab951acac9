"""The experiments of one shard, and a journal of what was done to them since the last commit."""

from collections.abc import Iterable
from typing import Any

import msgspec
import zstandard

from streaming_ci._base.stored import FORMAT
from streaming_ci._base.times import DAWN
from streaming_ci._formats import upgraded_ledger
from streaming_ci._join import JoinRules
from streaming_ci._state import Buffer

from ..._addressing import Event, Observations
from ..._ordering import Pipeline, SavedPipeline, grouped, pipeline_for
from ..._reading import Trait
from .positions import Position

# Kafka state stores these numbers.
PASS, HOLD, REJECT, MISS, CLOSE, IGNORE, MOVE, SUSPECT, CLOSE_UNSEEN = range(9)


class Entry(msgspec.Struct, array_like=True, gc=False, omit_defaults=True):
    """One thing that was done to an experiment. Kafka state stores the fields in this order."""

    action: int
    experiment: str
    time: int = 0  # or for IGNORE, REJECT and SUSPECT, how many records
    event: Event | None = None
    events: list[Event] | None = None  # none of which was behind the watermark when it came
    run: Observations | None = None
    position: Position | None = None


class Standing(msgspec.Struct):
    """What the config has done to an experiment."""

    start: int | None = None  # as configured
    counts_from: int | None = None  # if it has not read the topics from their beginning
    changes: list[str] = []
    behind: Position | None = None  # its own, while it is not with the others
    # Of assignments that were written by then, the rewards may have been read before it was added.
    added_at: int = DAWN
    named_only: bool = False  # it has run beside one that took the records which name none
    paths: dict[str, str] = {}  # those of `[sources]` that it reads by
    traits: set[Trait] = set()  # of the records that it has taken
    tables: list[str] = []  # the digests of the last that it was configured with


class _Saved(msgspec.Struct):
    experiment: dict[str, Any]
    rules: JoinRules
    pipeline: SavedPipeline
    missed: int
    standing: Standing = msgspec.field(default_factory=Standing)


class Tracked:
    """One experiment with its pipeline, which it may share with others."""

    def __init__(
        self,
        buffer: Buffer,
        rules: JoinRules,
        standing: Standing,
        saved: SavedPipeline | None = None,
    ) -> None:
        self.name = buffer.design.name
        self.buffer, self.rules, self.standing = buffer, rules, standing
        buffer.commit_to(False)
        self.pipeline = pipeline_for(rules, buffer.checker, buffer.release, self.start, saved)
        buffer.joins.append(self)
        self.missed = 0  # records that passed it by, and that it cannot go back for
        self.segments = 0  # how many a snapshot has, since journaled rows have only their numbers

    @property
    def done(self) -> bool:
        return self.room <= 0

    @property
    def room(self) -> int:
        return self.buffer.design.horizon - self.buffer.events

    @property
    def start(self) -> int:
        return DAWN if self.standing.start is None else self.standing.start

    @property
    def has_waiting(self) -> bool:
        """Whether any of its events is not yet in a row. None from before its start is its own."""
        held = self.pipeline.line.events_for(self.name)
        backlog = self.pipeline.usage(self.name).backlog
        return backlog > 0 or any(event.time >= self.start for event in held)

    def settle(self) -> None:
        """Release the rows that are ready, from whichever pipeline it has by now."""
        self.pipeline.settle()


class Ledger:
    """A snapshot and the journal entries after it give the same state again.

    An experiment that leaves the config stays here, and is not lost.
    """

    def __init__(self) -> None:
        self.tracked: dict[str, Tracked] = {}
        self.journal: list[Entry] = []
        self.entries = 0  # in the journal, counting each event
        self.needs_snapshot = True  # something has changed that the journal does not show

    def apply(self, entry: Entry) -> None:
        tracked, action = self.tracked[entry.experiment], entry.action
        pipeline, size = tracked.pipeline, 1
        counts = pipeline.members[tracked.name].counts
        if (run := entry.run) is not None:
            size = len(run.times)
            for event in () if pipeline.pass_many(run) else run.each():
                pipeline.pass_through(event)
        elif entry.events is not None:
            size = len(entry.events)
            pipeline.hold(entry.events, entry.time)
        elif entry.event is not None and action == PASS:
            pipeline.pass_through(entry.event)
        elif action in (HOLD, CLOSE):
            pipeline.advance(entry.time)
            if entry.event is not None:
                pipeline.hold([entry.event], entry.time)
        elif action == CLOSE_UNSEEN:
            pipeline.close_unseen(entry.time, lambda name: self.tracked[name].room)
        elif action == IGNORE:
            pipeline.pass_over(tracked.name, entry.time)
        elif action == REJECT:
            counts.rejected += entry.time
        elif action == SUSPECT:
            counts.unattributed += entry.time
        elif action == MOVE:
            tracked.standing.behind = entry.position
        else:
            tracked.missed += 1
        if not self.needs_snapshot:
            self.journal.append(entry)
            self.entries += size

    def advance(self, names: Iterable[str], watermark: int) -> None:
        """Needs no entry: the watermark never goes back, and is saved with the offsets."""
        for tracked in map(self.tracked.__getitem__, names):
            tracked.pipeline.advance(watermark)
            segments = len(tracked.buffer.checker.context.segments.numbers)
            self.needs_snapshot |= segments != tracked.segments
            tracked.segments = segments

    def close_windows(self, names: Iterable[str], until: int) -> None:
        """Advance by the wall clock. The watermark stays, so an old log can still be loaded."""
        for pipeline in self._pipelines(names):
            if pipeline.close(until):
                self.apply(Entry(CLOSE, pipeline.leader, until))

    def close_unseen(self, names: Iterable[str], until: int) -> None:
        for pipeline in self._pipelines(names):
            if any(pipeline.usage(name).pending for name in pipeline.members):
                self.apply(Entry(CLOSE_UNSEEN, pipeline.leader, until))

    def separate(self) -> None:
        """Give each experiment a pipeline of its own, so that any may stop or go back."""
        for pipeline in self._pipelines(self.tracked):
            self._adopt(pipeline.separated())
        self.needs_snapshot = True

    def combine(self, names: Iterable[str]) -> None:
        """Let those that read alike share a pipeline. They are separate, and stand at one place."""
        self._adopt(grouped(self._pipelines(names)))

    def _pipelines(self, names: Iterable[str]) -> list[Pipeline]:
        return list(dict.fromkeys(self.tracked[name].pipeline for name in names))

    def _adopt(self, pipelines: list[Pipeline]) -> None:
        for pipeline in pipelines:
            for name in pipeline.members:
                self.tracked[name].pipeline = pipeline

    def clear_journal(self) -> None:
        self.journal, self.entries = [], 0

    @property
    def size(self) -> int:
        """What a snapshot costs, in journal entries."""
        designs = [tracked.buffer.design for tracked in self.tracked.values()]
        sums = sum(20 * len(design.arms) * len(design.measured) for design in designs)
        return sums + sum(pipeline.size for pipeline in self._pipelines(self.tracked))

    def snapshot(self) -> bytes:
        saved = [
            _Saved(it.buffer.save(), it.rules, it.pipeline.save(name), it.missed, it.standing)
            for name, it in self.tracked.items()
        ]
        frame = msgspec.msgpack.encode(saved)
        is_shared = any(len(each.pipeline.members) > 1 for each in self.tracked.values())
        return _compressed(frame) if is_shared else frame

    def journal_frame(self) -> bytes:
        return msgspec.msgpack.encode(self.journal)

    def restore(self, frames: list[bytes], version: int = FORMAT) -> None:
        """Take up a snapshot and the journal frames after it, which were saved in that format."""
        frames = [_decompressed(frames[0]), *frames[1:]]
        if version < FORMAT:
            frames = _upgraded(frames, version)
        snapshot = msgspec.msgpack.decode(frames[0], type=list[_Saved])
        buffers = [Buffer.restore(saved.experiment) for saved in snapshot]
        pipelines = {
            buffer.design.name: saved.pipeline
            for buffer, saved in zip(buffers, snapshot, strict=True)
        }
        # The journal names only the leader of a group, so the groups must be as they were.
        groups: dict[str, list[str]] = {}
        for buffer, saved in zip(buffers, snapshot, strict=True):
            name = buffer.design.name
            leader = saved.pipeline.leader or name
            held = [each for each in pipelines[leader].held if each.experiment in (None, name)]
            pipeline = msgspec.structs.replace(pipelines[name], held=held)
            self.tracked[name] = Tracked(buffer, saved.rules, saved.standing, pipeline)
            self.tracked[name].missed = saved.missed
            groups.setdefault(leader, []).append(name)
        for names in groups.values():
            self.combine(names)
        for frame in frames[1:]:
            for entry in msgspec.msgpack.decode(frame, type=list[Entry]):
                self.apply(entry)


def _compressed(snapshot: bytes) -> bytes:
    """Store once what a group's members have in common, which is most of their outsiders' actions.

    The copies lie megabytes apart, so the producer's compression of each record cannot find them.
    """
    far = zstandard.ZstdCompressionParameters.from_level(1, window_log=26, enable_ldm=True)
    return zstandard.ZstdCompressor(compression_params=far).compress(snapshot)


def _decompressed(snapshot: bytes) -> bytes:
    if not snapshot.startswith(zstandard.FRAME_HEADER):  # as no list in MessagePack does
        return snapshot
    try:
        return zstandard.ZstdDecompressor().decompress(snapshot)
    except zstandard.ZstdError as error:
        raise ValueError(f"its snapshot cannot be unpacked: {error}") from None


def _upgraded(frames: list[bytes], version: int) -> list[bytes]:
    snapshot, *journals = map(msgspec.msgpack.decode, frames)
    journal = [entry for entries in journals for entry in entries]
    return list(map(msgspec.msgpack.encode, upgraded_ledger(snapshot, journal, version)))
