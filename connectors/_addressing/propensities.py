"""From the ways that a batch gives probabilities to a table of them, in arm order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from streaming_ci._base.arrays import Floats, Mask, Whole
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.limits import LEAST_SUM, MOST_SUM
from streaming_ci._base.paths import absent
from streaming_ci._base.text import quote
from streaming_ci._events import EventChecker, WrongSum, invalid_rows

from .._batches import Batch, Column, Faults, Spelling, bare
from .._reading import numbers

_UNKNOWN, _DIGITS = -1, (2, 3, 4, 5)


class Vectors(NamedTuple):
    values: Floats  # (n, K): 0 for an arm that is left out
    given: Mask  # (n, K)
    is_vector: Mask  # the rows that had a list or a mapping


def read_vectors(
    column: Column,
    checker: EventChecker,
    position: Callable[[Any], int],
    name: str,
    decimal_mark: str,
    faults: Faults,
) -> Vectors:
    """`position` finds the arm of a mapping's key, or raises."""
    shape = len(column), len(checker.design.arms)
    found = Vectors(np.zeros(shape), np.zeros(shape, np.bool_), np.zeros(len(column), np.bool_))
    for rows, keys, cells in column.entries(faults):
        (values, given, own), unknown = numbers(cells, name, decimal_mark), Faults()
        if isinstance(keys, np.ndarray):
            places = np.where(keys < shape[1], keys, _UNKNOWN)
            _check_lengths(checker, name, np.bincount(rows, minlength=shape[0]), faults)
            own.flag(~given, lambda _: InvalidEvent(f"a {name} in the list is empty"))
        elif isinstance(keys, str):
            places = np.full(len(rows), _UNKNOWN)
            try:
                places[:] = position(keys)
            except InvalidEvent as error:
                unknown.add(dict.fromkeys(np.flatnonzero(values != 0).tolist(), bare(error)))
        else:
            places = keys.mapped(position, unknown, _UNKNOWN)
        # An arm that is not ours does no harm while it has no probability.
        own.add(
            {entry: error for entry, error in unknown.items() if given[entry] and values[entry]}
        )
        found.is_vector[rows] = True
        used = given & (places != _UNKNOWN)
        cells_used = (rows * shape[1] + places)[used]
        twice = found.given.ravel()[cells_used] | (np.bincount(cells_used)[cells_used] > 1)
        faults.add(own, rows)
        faults.add(
            dict.fromkeys(
                rows[used][twice].tolist(), InvalidEvent(f"the {name} of one arm is given twice")
            )
        )
        found.values.ravel()[cells_used], found.given.ravel()[cells_used] = values[used], True
    return found


def _check_lengths(checker: EventChecker, name: str, lengths: Whole, faults: Faults) -> None:
    for length in np.flatnonzero(np.bincount(lengths)[1:]) + 1:
        try:
            checker.check_length("propensities" if name == "propensity" else name, int(length))
        except InvalidEvent as error:
            faults.add(dict.fromkeys(np.flatnonzero(lengths == length).tolist(), bare(error)))


class PropensityReader:
    """A row's vector comes first, then its column for each arm, then the chosen arm's alone.

    A row with none of those goes by the split.
    """

    def __init__(
        self, checker: EventChecker, spelling: Spelling, position: Callable[[Any], int]
    ) -> None:
        self._checker, self._fields, self._position = checker, spelling.fields, position
        self._mark, self._rounded = spelling.decimal_mark, spelling.rounded
        self._only_chosen = spelling.only_chosen
        self._columns = [] if spelling.only_chosen else spelling.arm_columns(checker.design)

    def read(
        self, batch: Batch, arms: Whole, times: tuple[Whole, Whole], faults: Faults
    ) -> tuple[Floats, Floats]:
        """The table, with NaN where only the chosen arm's is there, and each row's rounding.

        `times` has the earliest and the latest that each row may be from.
        """
        fields, checker = self._fields, self._checker
        vector = batch.column("" if self._only_chosen else fields.propensities)
        table, given, is_vector = read_vectors(
            vector, checker, self._key, "propensity", self._mark, faults
        )
        left = vector.empty()
        rows = np.flatnonzero(left)
        part, places = batch.take(rows), slice(None) if left.all() else rows
        for arm, name in enumerate(self._columns if len(rows) else ()):
            values, has, own = numbers(part.column(name), name, self._mark)
            table[places, arm], given[places, arm] = np.where(has, values, 0.0), has
            faults.add(own, rows)
        by_columns = left & given.any(axis=1)

        rounding = _mend_rounding(table, (is_vector | by_columns) & self._rounded)
        if not given.all():
            short = ~given.all(axis=1) & (table.sum(axis=1) < LEAST_SUM)
            faults.flag(short & by_columns, lambda row: self._empty_column(given[row]))
            faults.flag(
                short & is_vector, lambda row: self._gap(table[row], given[row], int(arms[row]))
            )
        single, unread = batch.column(fields.propensity), ~is_vector & ~by_columns
        if checker.design.split is not None:
            rows = np.flatnonzero(unread & vector.missing() & single.missing())
            table[rows], own = self._by_split(times[0][rows], times[1][rows])
            faults.add(own, rows)
            unread[rows] = False
        for alone, column in ((unread & ~left, vector), (unread & left, single)):
            if len(rows := np.flatnonzero(alone)):
                chosen, has, own = numbers(column.take(rows), "propensity", self._mark)
                own.flag(~has, lambda at, rows=rows: self._none(batch.record(int(rows[at]))))  # type: ignore[misc]
                own.flag(
                    np.isnan(chosen),
                    lambda _: InvalidEvent("propensity is NaN; it must be a finite number"),
                )
                faults.add(own, rows)
                table[rows] = np.nan
                table[rows, arms[rows]] = chosen
        return table, rounding

    def _by_split(self, times: Whole, latest: Whole) -> tuple[Floats, Faults]:
        design = self._checker.design
        split = design.split
        assert split is not None
        periods = split.periods(times)
        # If any row has no period, one of these has none.
        measures = -times, times - np.take(split.starts, periods), periods != split.periods(latest)
        suspects = [each.argmax() for each in measures if len(each)]
        faults = invalid_rows(
            lambda row: split.period(times.item(row), latest.item(row)),
            suspects,
            np.arange(len(times)),
        )
        return design.split_table[periods], Faults(faults)

    def _key(self, key: Any) -> int:
        try:
            return self._position(key)
        except InvalidEvent:
            if not (isinstance(key, str) and key.startswith("p_")):
                raise
        return self._position(key.removeprefix("p_"))

    def _empty_column(self, given: Mask) -> InvalidEvent:
        return InvalidEvent(f"propensity {quote(self._columns[int(given.argmin())])} is empty")

    def _gap(self, values: Floats, given: Mask, arm: int) -> InvalidEvent:
        labels = self._checker.design.arms
        try:
            self._checker.assignment(
                labels[arm], {labels[at]: values[at] for at in np.flatnonzero(given)}
            )
        except InvalidEvent as error:
            return bare(error)
        return WrongSum("the propensities do not sum to 1")

    def _none(self, record: dict[str, Any]) -> InvalidEvent:
        fields = self._fields
        path = fields.propensity if fields.propensity in record else fields.propensities
        advice = (
            "if the traffic was split by a flag, give it with --split, or as split in the config"
        )
        return InvalidEvent(f"{absent('propensity', path, record)}; {advice}")


def _mend_rounding(table: Floats, complete: Mask) -> Floats:
    """Rescales the rows whose sums their digits explain. Gives for each of those the share by
    which its least probability may be off, and 0 for the others.
    """
    totals, rounding = table @ np.ones(table.shape[1]), np.zeros(len(table))
    rows = np.flatnonzero(complete & ((totals < LEAST_SUM) | (totals > MOST_SUM)))
    for digits in _DIGITS if len(rows) else ():
        units = table[rows] * 10**digits
        printed = (np.abs(units - units.round()) < 1e-3).all(axis=1)
        # Each is off by under half a unit, and a 0 cannot have been rounded up.
        over = units.sum(axis=1).round() - 10**digits
        mended = rows[printed & (2 * over < (units > 0).sum(axis=1)) & (-2 * over < table.shape[1])]
        table[mended] /= totals[mended, None]
        least = np.where(table[mended] > 0, table[mended], 1.0).min(axis=1)
        rounding[mended], rows = 0.5 / 10**digits / least, rows[~printed]
    return rounding
