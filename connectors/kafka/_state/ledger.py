"""The experiments of one shard, and a journal of what was done to them since the last commit."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import msgspec

from streaming_ci._base.times import DAWN
from streaming_ci._join import JoinRules, UnitMatcher
from streaming_ci._state import Buffer

from ..._addressing import Event, Observations
from ..._ordering import Pipeline, SavedPipeline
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


class _Saved(msgspec.Struct):
    experiment: dict[str, Any]
    rules: JoinRules
    pipeline: SavedPipeline
    missed: int
    standing: Standing = msgspec.field(default_factory=Standing)


class Tracked:
    """One experiment with its pipeline."""

    def __init__(self, buffer: Buffer, rules: JoinRules, standing: Standing) -> None:
        self.buffer, self.rules, self.standing = buffer, rules, standing
        buffer.commit_to(False)
        self.pipeline = Pipeline(rules, buffer.checker, buffer.release)
        buffer.joins.append(self.pipeline.matcher)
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
    def way_of_reading(self) -> str | None:
        """The same for experiments that make the same of every action. None if it cannot share."""
        design = self.buffer.design
        if not self.rules.unit or design.histories:
            return None
        if not all(metric.is_selective for metric in design.measured):
            return None
        plain = [replace(each, goal="", guardrail=None, window=None) for each in design.measured]
        return repr((self.rules.unit, plain))

    def count_from_start(self) -> None:
        if isinstance(self.pipeline.matcher, UnitMatcher) and self.way_of_reading:
            self.pipeline.matcher.count_from(self.start)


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
            pipeline.pass_over(entry.time)
        elif action == REJECT:
            pipeline.counts.rejected += entry.time or 1  # before format 3, each had an entry
        elif action == SUSPECT:
            pipeline.counts.unattributed += entry.time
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
        for pipeline in self._leaders(names):
            before = [(each.queues, each.size) for each in pipeline.members]
            pipeline.advance(until)
            if [(each.queues, each.size) for each in pipeline.members] != before:
                self.apply(Entry(CLOSE, pipeline.name, until))

    def close_unseen(self, names: Iterable[str], until: int) -> None:
        for pipeline in self._leaders(names):
            if any(each.matcher.pending for each in pipeline.members):
                self.apply(Entry(CLOSE_UNSEEN, pipeline.name, until))

    def separate(self) -> None:
        """Give each experiment a pipeline of its own, so that any may stop or go back."""
        for tracked in self.tracked.values():
            tracked.pipeline.leave()
        self.needs_snapshot = True

    def combine(self, names: Iterable[str], watermark: int) -> None:
        """Let those that stand at one place and read alike share a pipeline."""
        leaders: dict[str | None, list[Pipeline]] = {}
        # One that has read nothing can join any other, so it goes last.
        for tracked in sorted(
            map(self.tracked.__getitem__, names), key=lambda it: not it.pipeline.units
        ):
            own = tracked.pipeline
            if way := tracked.way_of_reading:
                tracked.count_from_start()
                own.advance(watermark)
                if leader := next(filter(own.may_join, leaders.setdefault(way, [])), None):
                    own.join(leader)
                else:
                    leaders[way].append(own)

    def _leaders(self, names: Iterable[str]) -> list[Pipeline]:
        pipelines = (self.tracked[name].pipeline for name in names)
        return [each for each in pipelines if each.leader == each.name]

    def clear_journal(self) -> None:
        self.journal, self.entries = [], 0

    @property
    def size(self) -> int:
        """What a snapshot costs, in journal entries."""
        return sum(
            tracked.pipeline.size + 20 * len(design.arms) * len(design.measured)
            for tracked in self.tracked.values()
            for design in [tracked.buffer.design]
        )

    def snapshot(self) -> bytes:
        return msgspec.msgpack.encode(
            [
                _Saved(
                    each.buffer.save(), each.rules, each.pipeline.save(), each.missed, each.standing
                )
                for each in self.tracked.values()
            ]
        )

    def journal_frame(self) -> bytes:
        return msgspec.msgpack.encode(self.journal)

    def restore(self, frames: list[bytes]) -> None:
        """From a snapshot and the journal frames after it."""
        snapshot = msgspec.msgpack.decode(frames[0], type=list[_Saved])
        for saved in snapshot:
            tracked = Tracked(Buffer.restore(saved.experiment), saved.rules, saved.standing)
            tracked.pipeline.load(saved.pipeline)
            tracked.missed = saved.missed
            tracked.count_from_start()
            self.tracked[tracked.buffer.design.name] = tracked
        for saved, tracked in zip(snapshot, self.tracked.values(), strict=True):
            if saved.pipeline.leader is not None:
                tracked.pipeline.join(self.tracked[saved.pipeline.leader].pipeline)
        for frame in frames[1:]:
            for entry in msgspec.msgpack.decode(frame, type=list[Entry]):
                self.apply(entry)
