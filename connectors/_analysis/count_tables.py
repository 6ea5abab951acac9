"""From a table of counts to the events that it stands for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streaming_ci._base.arrays import Floats, Whole
from streaming_ci._base.errors import InvalidDesign, InvalidEvent
from streaming_ci._base.limits import MAX_HORIZON
from streaming_ci._base.text import quote
from streaming_ci._base.times import DAWN
from streaming_ci._decision import Counts, caution
from streaming_ci._design import Design, Split
from streaming_ci._events import Columns, checker_for
from streaming_ci._join import JoinRules

from .._addressing import Recipient
from .._batches import to_list
from .accepted import Accepted, Chunk
from .count_rows import MAX_COUNT, CountRows
from .event_stream import EventStream
from .log import Log
from .noisy_periods import period_noise
from .running_totals import large_falls, look_cumulative, missing_rows, own_cells
from .settings import Settings
from .sorting import sorted_together

_EVENTS_AT_ONCE = 1 << 18
_MOST_SUM = 1.03  # of a period's rounded probabilities


class _Period(NamedTuple):
    time: float  # NaN if it has none
    probabilities: Floats
    cells: Whole  # how many events had reward 0 and how many 1, arm by arm


class CountTable:
    """Its rows go the one way in, as events whose two metrics are the ones and the count."""

    def __init__(self, log: Log, design: Design, mode: CountRows, settings: Settings) -> None:
        self._log = log
        self._by_shares = log.first.detected.form == "split" and design.split is None
        if self._by_shares:
            log.note(caution("observed_shares"))
        paths = {"ones": log.first.spelling.fields.reward, "count": mode.column}
        reading = Design(
            design.arms,
            MAX_HORIZON,
            estimator="weighted_average",
            weights="constant",
            metrics={name: {"value": path} for name, path in paths.items()},  # type: ignore[misc]
            primary="ones",
            split=Split.checked("even", design.arms) if self._by_shares else design.split,
        )
        self._stream = EventStream(log, [Recipient(checker_for(reading), JoinRules())], settings)
        parts = [each for each in self._stream.of_each()[0] if len(each.keys)]
        if not parts:
            raise log.first.source.error("no row could be used")
        self._placed, checker = sorted_together(parts), self._stream.recipients[0].checker
        rows = (checker.widened(row, False) for row in to_list(self._placed.events.payloads))
        self._rows = Columns.from_rows(b"".join(rows), checker.design)
        self._design = replace(design, arms=checker.design.arms)
        self._check_dated()
        cuts = np.flatnonzero(np.diff(self._placed.keys)) + 1
        periods = np.split(np.arange(len(self._rows.arms)), cuts)
        cells = self._own_cells(periods, mode.is_cumulative)
        if cells.sum() > MAX_COUNT:
            raise InvalidDesign(f"the table has over {MAX_COUNT:,} events, which is the limit")
        self._periods = [
            self._period(rows, own) for rows, own in zip(periods, cells, strict=True) if own.any()
        ]

    def accepted(self) -> Accepted:
        """The events that the rows stand for."""
        design, doubts = self._design, list(self._log.doubts.values())
        cells = np.array([period.cells for period in self._periods]).reshape(
            -1, len(design.arms), 2
        )
        # The shares of a lone period are a fixed split.
        if self._by_shares and len(self._periods) == 1 and not design.is_method_named:
            shares = dict(zip(design.arms, self._periods[0].probabilities.tolist(), strict=True))
            design = replace(design, split=Split.checked(shares, design.arms), floor_decay=0.0)
        noise = period_noise(cells.sum(axis=2) * 1.0, cells[:, :, 1] * 1.0, design)
        dispersion = None
        if noise is not None:
            doubts.append(noise.warning)
            dispersion = noise.dispersion
        return Accepted(
            design,
            self._chunks(),
            lambda step: doubts,
            length=int(cells.sum()),
            dispersion=dispersion,
        )

    def _chunks(self) -> Iterator[Chunk]:
        """Each period's events in a shuffled order, which is the same on every run."""
        rng, tally = np.random.default_rng(0), self._stream.tallies[0]
        counts = Counts(rejected=tally.rejected, unattributed=tally.unattributed)
        for time, probabilities, left in self._periods:
            while size := min(int(left.sum()), _EVENTS_AT_ONCE):
                drawn = rng.multivariate_hypergeometric(left, size)
                left = left - drawn
                arms, rewards = np.divmod(rng.permutation(np.arange(len(left)).repeat(drawn)), 2)
                vectors = np.broadcast_to(probabilities, (size, len(probabilities)))
                times = np.full(size, time) if self._design.has_times else None
                events = Columns(arms, rewards * 1.0, vectors, times=times)
                yield Chunk(events, self._design.arms, counts, None)

    def _check_dated(self) -> None:
        """Pooling periods is the very mistake that makes equal arms look different."""
        undated, arms = self._placed.keys == DAWN, self._rows.arms
        if undated.any() and not (undated.all() and len(set(arms.tolist())) == len(arms)):
            raise self._error(
                int(undated.argmax()),
                "the row has no period; name the column of dates with --timestamp-column and their "
                "form with --time-format, or a column of numbered periods with --order-by",
            )

    def _own_cells(self, periods: list[Whole], is_cumulative: bool | None) -> Floats:
        """Give each period's own zeros and ones, by arm, from the rows of each."""
        cells = np.array(list(map(self._cells, periods)))
        if is_cumulative is None and look_cumulative(cells):
            raise self._log.first.source.error(
                "the counts only ever rise, as totals so far do. If they are those, pass "
                "--cumulative. If each row has its own period's counts, pass --no-cumulative"
            )
        if not is_cumulative:
            return cells
        for period, arm in missing_rows(cells)[:1].tolist():
            label = quote(self._design.arms[arm])
            raise self._error(int(periods[period][0]), f"this period has no totals for arm {label}")
        for period, arm in large_falls(cells)[:1].tolist():
            rows = periods[period]
            raise self._error(
                int(rows[self._rows.arms[rows] == arm][0]),
                "a total is far below an earlier period's, so these are no running totals",
            )
        return own_cells(cells)

    def _cells(self, rows: Whole) -> Floats:
        arms, size = self._rows.arms[rows], len(self._design.arms)
        if len(again := np.delete(rows, np.unique(arms, return_index=True)[1])):
            raise self._error(
                int(again[0]),
                "this period has another row for the same arm. Remove any that were exported "
                "twice. Of a breakdown, such as by country, pick one part with --where, or add the "
                "parts up if all had the same probabilities",
            )
        ones, counts = (np.bincount(arms, each, size) for each in self._rows.rewards[rows].T)
        return np.column_stack((counts - ones, ones))

    def _period(self, rows: Whole, own: Floats) -> _Period:
        counts, cells = own.sum(axis=1), own.ravel().astype(np.int64)
        start = self._placed.events.times.item(rows[0])
        time = np.nan if start == DAWN else float(start)
        if self._by_shares:
            return _Period(time, counts / counts.sum(), cells)
        # A row may have only its own arm's probability.
        logged = self._rows.propensities[rows]
        weights = np.fmax.reduce(logged, axis=0, initial=0.0)
        if (differs := (weights - logged > 1e-9).any(axis=1)).any():
            raise self._error(
                int(rows[differs.argmax()]), "another row of this period has other probabilities"
            )
        if weights.sum() > _MOST_SUM:
            raise self._error(int(rows[0]), f"this period's probabilities sum to {weights.sum():g}")
        return _Period(time, weights / weights.sum(), cells)

    def _error(self, row: int, cause: str) -> InvalidEvent:
        where, _ = self._stream.places[self._placed.files[row]]
        return InvalidEvent(f"{where} {self._placed.lines[row]}: {cause}")
