"""The experiments of one shard, and a journal of what was done to them since the last commit."""

from dataclasses import asdict
from typing import Any

import msgspec

from streaming_ci._accumulator import Buffer
from streaming_ci._base.paths import flattened
from streaming_ci._base.text import quote
from streaming_ci._join import JoinRules
from streaming_ci._report import Report, build_report

from ..._config import ExperimentSettings
from ..._failures import START_OVER, Refusal
from ..._records import Event, Pipeline, SavedPipeline

# Kafka state stores these numbers.
PASS, HOLD, REJECT, MISS, CLOSE, IGNORE = range(6)


class Entry(msgspec.Struct, array_like=True, gc=False):
    """One thing that was done to an experiment. Kafka state stores the fields in this order."""

    action: int
    experiment: str
    time: int = 0  # or for IGNORE, how many records
    event: Event | None = None


class _Saved(msgspec.Struct):
    experiment: dict[str, Any]
    rules: JoinRules
    pipeline: SavedPipeline
    missed: int


class Tracked:
    """One experiment with its pipeline."""

    def __init__(self, buffer: Buffer, rules: JoinRules, missed: int = 0) -> None:
        self.buffer = buffer
        self.rules = rules
        self.pipeline = Pipeline(rules, buffer.checker, buffer.release)
        self.missed = missed  # records that passed while it was out of the config
        self.segments = 0  # how many a snapshot has, since journaled rows have only their numbers

    @property
    def done(self) -> bool:
        return self.buffer.events >= self.buffer.design.horizon

    def report(self) -> Report:
        with self.buffer as state:
            return build_report(
                state, self.pipeline.current_counts(), self.pipeline.matcher.unit_counts()
            )


class Ledger:
    """A snapshot and the journal entries after it give the same state again.

    An experiment that leaves the config stays here, and is not lost.
    """

    def __init__(self) -> None:
        self.tracked: dict[str, Tracked] = {}
        self.journal: list[Entry] = []
        self.needs_snapshot = True  # something has changed that the journal does not show

    def apply(self, entry: Entry) -> None:
        self.journal.append(entry)
        tracked = self.tracked[entry.experiment]
        if entry.event is not None:
            if entry.action == PASS:
                tracked.pipeline.pass_through(entry.event)
            else:
                tracked.pipeline.hold(entry.event, entry.time)
        elif entry.action == CLOSE:
            tracked.pipeline.advance(entry.time)
        elif entry.action == IGNORE:
            tracked.pipeline.pass_over(entry.time)
        elif entry.action == REJECT:
            tracked.pipeline.counts.rejected += 1
        else:
            tracked.missed += 1

    def advance(self, watermark: int) -> None:
        """Needs no entry: the watermark never goes back, and is saved with the offsets."""
        for tracked in self.tracked.values():
            tracked.pipeline.advance(watermark)
            segments = len(tracked.buffer.checker.context.segments.numbers)
            self.needs_snapshot |= segments != tracked.segments
            tracked.segments = segments

    def close_windows(self, until: int) -> None:
        """Advance by the wall clock. The watermark stays, so an old log can still be loaded."""
        for name, tracked in self.tracked.items():
            before = tracked.pipeline.queues
            tracked.pipeline.advance(until)
            if tracked.pipeline.queues != before:
                self.journal.append(Entry(CLOSE, name, until))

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
                _Saved(each.buffer.save(), each.rules, each.pipeline.save(), each.missed)
                for each in self.tracked.values()
            ]
        )

    def journal_frame(self) -> bytes:
        return msgspec.msgpack.encode(self.journal)

    def restore(self, frames: list[bytes]) -> None:
        """From a snapshot and the journal frames after it."""
        for saved in msgspec.msgpack.decode(frames[0], type=list[_Saved]):
            tracked = Tracked(Buffer.restore(saved.experiment), saved.rules, saved.missed)
            tracked.pipeline.load(saved.pipeline)
            self.tracked[tracked.buffer.design.name] = tracked
        for frame in frames[1:]:
            for entry in msgspec.msgpack.decode(frame, type=list[Entry]):
                self.apply(entry)
            self.journal.clear()

    def configure(self, experiments: dict[str, ExperimentSettings]) -> list[str]:
        """Hold saved experiments to the config, start the new ones, and give their names.

        A design may gain arms at the end of its list, and may be declared not to be contextual.
        """
        added = [name for name in experiments if name not in self.tracked]
        for name, settings in experiments.items():
            if name in added:
                self.tracked[name] = Tracked(Buffer(settings.design), settings.rules)
            else:
                buffer, arms = self.tracked[name].buffer, settings.design.arms
                if (kept := len(buffer.design.arms)) < len(arms) and arms[
                    :kept
                ] == buffer.design.arms:
                    buffer.add_arms(arms[kept:])
                if settings.design.contextual is False:
                    buffer.declare_plain()
                _check_unchanged(name, self.tracked[name], settings)
        return added


def _check_unchanged(name: str, tracked: Tracked, settings: ExperimentSettings) -> None:
    def flat(design: Any, rules: JoinRules) -> dict[str, Any]:
        seconds = None if rules.reward_window is None else f"{rules.window_seconds:.15g}s"
        return flattened({**design.save(), **asdict(rules), "reward_window": seconds})

    saved, wanted = (
        flat(tracked.buffer.design, tracked.rules),
        flat(settings.design, settings.rules),
    )
    changes = [
        f"{key} was {quote(saved.get(key))} and is now {quote(wanted.get(key))}"
        for key in saved | wanted
        if saved.get(key) != wanted.get(key)
    ]
    if changes:
        raise Refusal(
            f"experiment {quote(name)} differs from its saved design: {'; '.join(changes[:8])}. A "
            "design is fixed in advance, though arms may be added at the end: put it back, or give "
            "the new one a new name"
        )
    if tracked.missed:
        raise Refusal(
            f"{tracked.missed:,} records of experiment {quote(name)} were skipped while it was out "
            f"of the config, so it cannot go on; {START_OVER}"
        )
