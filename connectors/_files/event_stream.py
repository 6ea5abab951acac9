"""From the rows of a log's files to checked events, with each bad row refused or counted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streaming_ci._base.errors import InvalidDesign, InvalidEvent
from streaming_ci._base.text import listing
from streaming_ci._base.times import DAWN
from streaming_ci._design import Design
from streaming_ci._events import Reward, WrongSum, checker_for

from .._records import Batch, EmptyReward, Events, Faults, loosely
from .log import Log
from .log_file import LogFile
from .options import ReadOptions
from .spool import Placed

_SKIPS_SHOWN, _MOST_TRIALS = 5, 20


class EventStream:
    """`checker` gains the arms that join, and the counts grow as the files are read."""

    def __init__(self, log: Log, design: Design, options: ReadOptions, needs_time: bool) -> None:
        self._log, self._options, self._needs_time = (
            log,
            options,
            needs_time or options.start_time != DAWN,
        )
        self.checker = checker_for(design)
        self._fill: Reward | None = None
        if options.default_reward is not None and not options.joined:
            try:
                self._fill = self.checker.default(options.default_reward)
            except InvalidEvent as error:
                raise InvalidDesign(f"--default-reward: {error}") from None
        self.rejected = self.passed_over = self.rounded = self.coarse = 0
        self.last_time, self.has_foreign_rewards = DAWN, False
        self.places: list[
            tuple[str, str]
        ] = []  # how to speak of each file's rows, and its times' column

    def __iter__(self) -> Iterator[Placed]:
        serial = 0
        for place, file in enumerate(self._log.files()):
            self._reader = file.reader(self.checker, self._fill)
            self.places.append(
                (f"{file.source.name} {file.source.unit}", file.selection.fields.timestamp)
            )
            for batch in file.detected.batches:
                events, faults = self._read(file, batch)
                keys = file.sort_keys(batch, events, late_faults := Faults())
                if self._needs_time:
                    need = "a reward window" if self._options.joined else "putting it in order"
                    timeless = InvalidEvent(f"the row has no timestamp, which {need} needs")
                    late_faults.add(
                        dict.fromkeys(events.rows[events.times == DAWN].tolist(), timeless)
                    )
                faults.add(late_faults)
                keep = late_faults.clear_of(len(batch))[events.rows] & (
                    events.times >= self._options.start_time
                )
                if self._options.skip_invalid:
                    self._count(file, batch, faults)
                elif faults:
                    keep &= events.rows < min(faults)
                placed = Placed(
                    keys,
                    np.full(events.size, place),
                    serial + events.rows,
                    batch.lines[events.rows],
                    events,
                )
                self.has_foreign_rewards |= file.selection.has_foreign_rewards
                yield placed if keep.all() else placed.take(np.flatnonzero(keep))
                if faults and not self._options.skip_invalid:
                    raise self._refusal(file, faults[min(faults)], int(batch.lines[min(faults)]))
                serial += len(batch)
            file.finish(self._reader, self.checker.design)

    def _read(self, file: LogFile, batch: Batch) -> tuple[Events, Faults]:
        while True:
            propensities = self._reader.assignments.propensities
            propensities.rounded_rows = propensities.coarse_rows = 0
            events, faults, passed_over = file.read(self._reader, batch)
            if not self._add_arms(file, batch, faults):
                break
        self.passed_over += passed_over
        self.rounded, self.coarse = (
            self.rounded + propensities.rounded_rows,
            self.coarse + propensities.coarse_rows,
        )
        if self._options.unit is not None:
            self.last_time = max(self.last_time, file.latest_time(batch))
        return events, faults

    def _add_arms(self, file: LogFile, batch: Batch, faults: Faults) -> bool:
        """Take on the arms that a row is the first to name, if it is then valid."""
        checker, known, trials = self.checker, self.checker.design.arms, 0
        spelt = {loosely(str(arm)) for arm in known}
        for row in sorted(faults):
            if not (
                new := [
                    arm for arm in file.detected.named_in(batch, row) if loosely(arm) not in spelt
                ]
            ):
                if self._options.skip_invalid:
                    continue
                break
            try:
                design = replace(checker.design, arms=(*known, *new))
            except InvalidDesign as error:
                faults[row] = InvalidEvent(str(error))
                break
            wider = checker_for(design, checker.fewest_arms, checker.context.segments)
            reader = file.reader(wider, self._fill)
            if not (still := file.read(reader, batch.take(np.array([row])))[1]):
                file.source.note(f"{file.source.name}: arm {listing(new)} joins after the start.")
                self.checker, self._reader = wider, reader
                return True
            faults[row], trials = still[0], trials + 1
            if trials == _MOST_TRIALS:
                break
        return False

    def _count(self, file: LogFile, batch: Batch, faults: Faults) -> None:
        for row in sorted(faults)[: max(_SKIPS_SHOWN - self.rejected, 0)]:
            file.source.note(f"Skipped {file.source.error(faults[row], int(batch.lines[row]))}")
        self.rejected += len(faults)

    def _refusal(self, file: LogFile, error: InvalidEvent, line: int) -> InvalidEvent:
        advice = ""
        if isinstance(error, EmptyReward):
            advice = (
                "; decide with --default-reward or --skip-invalid, or set --reward-window "
                "if rewards come in rows of their own"
            )
        elif isinstance(error, WrongSum) and file.detected.form == "columns":
            columns = listing(self._reader.assignments.propensities.columns)
            advice = f". They were read from {columns}; if those are not the arms, use --arms"
        return file.source.error(f"{error}{advice}", line)
