"""From the ways that a batch gives probabilities to a table of them, in arm order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from streaming_ci._base.arrays import Floats, Mask, Whole
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.limits import LEAST_SUM, MOST_SUM
from streaming_ci._base.paths import absent
from streaming_ci._base.text import quote
from streaming_ci._events import EventChecker, WrongSum

from .batch import Batch
from .casts import numbers
from .column import Column
from .faults import Faults, bare
from .fields import Dialect, Fields

_UNKNOWN, _DIGITS = -1, (2, 3, 4, 5)
# Rounding matters where it may have moved a probability by more than this share of it.
_COARSE = 0.05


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
        own, unknown = Faults(), Faults()
        values, given = numbers(cells, name, decimal_mark, own)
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
    """A row's vector comes first, then its column for each arm, then the chosen arm's alone."""

    def __init__(
        self,
        checker: EventChecker,
        fields: Fields,
        position: Callable[[Any], int],
        dialect: Dialect,
    ) -> None:
        self._checker, self._fields, self._position = checker, fields, position
        self._mark, self._rounded, self._only_chosen = (
            dialect.decimal_mark,
            dialect.rounded,
            dialect.only_chosen,
        )
        arms = [] if dialect.only_chosen else map(str, checker.design.arms)
        self.columns = [dialect.columns.get(arm, fields.propensity_prefix + arm) for arm in arms]
        self.rounded_rows = self.coarse_rows = 0

    def read(self, batch: Batch, arms: Whole, faults: Faults) -> Floats:
        """NaN for the arms that were not chosen, where only the chosen one's is there."""
        fields, checker = self._fields, self._checker
        vector = batch.column("" if self._only_chosen else fields.propensities)
        table, given, is_vector = read_vectors(
            vector, checker, self._key, "propensity", self._mark, faults
        )
        left = vector.empty()
        rows = np.flatnonzero(left)
        part = batch.select(left)
        for arm, name in enumerate(self.columns if len(rows) else ()):
            own = Faults()
            values, has = numbers(part.column(name), name, self._mark, own)
            table[_all_or(rows, batch), arm], given[_all_or(rows, batch), arm] = (
                np.where(has, values, 0.0),
                has,
            )
            faults.add(own, rows)
        by_columns = left & given.any(axis=1)

        if self._rounded:
            self._mend_rounding(table, is_vector | by_columns)
        if not given.all():
            short = ~given.all(axis=1) & (table.sum(axis=1) < LEAST_SUM)
            faults.flag(short & by_columns, lambda row: self._empty_column(given[row]))
            faults.flag(
                short & is_vector, lambda row: self._gap(table[row], given[row], int(arms[row]))
            )
        for alone, column in (
            (~left & ~is_vector, vector),
            (left & ~by_columns, batch.column(fields.propensity)),
        ):
            if len(rows := np.flatnonzero(alone)):
                own = Faults()
                chosen, has = numbers(column.take(rows), "propensity", self._mark, own)
                own.flag(~has, lambda at, rows=rows: self._none(batch.record(int(rows[at]))))  # type: ignore[misc]
                own.flag(
                    np.isnan(chosen),
                    lambda _: InvalidEvent("propensity is NaN; it must be a finite number"),
                )
                faults.add(own, rows)
                table[rows] = np.nan
                table[rows, arms[rows]] = chosen
        return table

    def _key(self, key: Any) -> int:
        try:
            return self._position(key)
        except InvalidEvent:
            if not (isinstance(key, str) and key.startswith("p_")):
                raise
        return self._position(key.removeprefix("p_"))

    def _mend_rounding(self, table: Floats, whole: Mask) -> None:
        totals = table @ np.ones(table.shape[1])
        rows = np.flatnonzero(whole & ((totals < LEAST_SUM) | (totals > MOST_SUM)))
        for digits in _DIGITS if len(rows) else ():
            units = table[rows] * 10**digits
            printed = (np.abs(units - units.round()) < 1e-3).all(axis=1)
            # Each is off by under half a unit, and a 0 cannot have been rounded up.
            over = units.sum(axis=1).round() - 10**digits
            mended = rows[
                printed & (2 * over < (units > 0).sum(axis=1)) & (-2 * over < table.shape[1])
            ]
            table[mended] /= totals[mended, None]
            least = np.where(table[mended] > 0, table[mended], 1.0).min(axis=1)
            self.rounded_rows += len(mended)
            self.coarse_rows += int(np.count_nonzero(0.5 / 10**digits > _COARSE * least))
            rows = rows[~printed]

    def _empty_column(self, given: Mask) -> InvalidEvent:
        return InvalidEvent(f"propensity {quote(self.columns[int(given.argmin())])} is empty")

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
        return InvalidEvent(absent("propensity", path, record))


def _all_or(rows: Whole, batch: Batch) -> Whole | slice:
    return slice(None) if len(rows) == len(batch) else rows
