"""How much wider a comparison's interval is when each unit's rows count as one cluster."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from streaming_ci._base.arrays import Floats, Indices
from streaming_ci._intervals import quantile

MOST_WIDENING = 1.1
_CHANCE = 0.002  # well below 1%, since skewed rewards give the test a heavier tail
_FEWEST_UNITS = 10  # in an arm, to tell the spread between them by
_FEWEST_VALUES = 20  # a column with fewer, in every arm, is a kind of user and names none
# Units keep to their arms if under this share of the changes of arm that chance would give occur.
_KEPT_SHARE, _FEWEST_CHANGES = 0.2, 10


class Residuals(NamedTuple):
    """Rows in order of their units."""

    units: Floats
    arms: Indices
    values: Floats


class _Cells(NamedTuple):
    """The totals of each unit in each arm, in order of the units."""

    units: Floats
    arms: Indices
    rows: Floats
    sums: Floats


class Clustering:
    """Sums by arm, over the rows and over the units. S is one unit's sum of residuals in an arm."""

    def __init__(self, arms: int, baseline: int) -> None:
        self._baseline = baseline
        self.units = 0
        self._changes = 0.0  # how many rows stand in another arm than the rest of their unit
        self._rows = np.zeros(arms)
        self._row_squares = np.zeros(arms)  # of the residuals
        self._units_in_arm = np.zeros(arms)
        self._size_squares = np.zeros(arms)  # of the units' numbers of rows
        self._unit_squares = np.zeros(arms)  # Σ S²
        self._products = np.zeros(arms)  # Σ S S', with the baseline's

    def add_all(self, parts: Iterable[Residuals]) -> None:
        waiting = _Cells(np.zeros(0), np.zeros(0, np.intp), np.zeros(0), np.zeros(0))
        for units, arms, values in parts:
            self._row_squares += self._by_arm(arms, values * values)
            new = _Cells(units, arms, np.ones(len(arms)), values)
            cells = self._totalled(
                _Cells._make(map(np.concatenate, zip(waiting, new, strict=True)))
            )
            is_last = cells.units == cells.units[-1]  # the next part may have more of that unit
            self._add(_Cells(*(column[~is_last] for column in cells)))
            waiting = _Cells(*(column[is_last] for column in cells))
        self._add(waiting)

    @property
    def rows(self) -> int:
        return int(self._rows.sum())

    @property
    def cluster_size(self) -> float:
        """How many rows a row's unit has in its arm, on average over the rows."""
        return float(self._size_squares.sum()) / max(self.rows, 1)

    @property
    def has_repeats(self) -> bool:
        return _FEWEST_VALUES <= self.units < self.rows

    @property
    def decides_arm(self) -> bool:
        shares = self._rows / max(self.rows, 1)
        by_chance = (self.rows - self.units) * (1.0 - float(shares @ shares))
        return by_chance >= _FEWEST_CHANGES and self._changes < _KEPT_SHARE * by_chance

    def widening(self) -> float:
        """Give the largest ratio of a comparison's two widths. Where chance explains it, give 1."""
        rivals = [int(arm) for arm in np.flatnonzero(self._rows) if arm != self._baseline]
        if not self._rows[self._baseline]:
            return 1.0
        return max((self._widening(arm, len(rivals)) for arm in rivals), default=1.0)

    def _widening(self, arm: int, comparisons: int) -> float:
        pair = [arm, self._baseline]
        rows = self._rows[pair]
        by_rows = float((self._row_squares[pair] / rows**2).sum())
        by_units = float((self._unit_squares[pair] / rows**2).sum())
        by_units -= 2.0 * self._products[arm] / rows.prod()
        if not by_rows > 0.0:
            return 1.0
        ratio = max(by_units, 0.0) / by_rows
        if self.decides_arm:
            units = self._units_in_arm[pair]
            if units.min() < _FEWEST_UNITS:
                return math.inf
            return math.sqrt(ratio) * quantile(0.95, float(units.sum()) - 2.0) / quantile(0.95)
        # If the rows are independent after all, the ratio is about a chi-square over its freedom.
        freedom = float((rows**2 / self._size_squares[pair]).min())
        by_chance = special.chdtri(freedom, _CHANCE / comparisons) / freedom
        return math.sqrt(ratio) if ratio > by_chance else 1.0

    def _totalled(self, cells: _Cells) -> _Cells:
        numbers = np.cumsum(np.append(False, cells.units[1:] != cells.units[:-1]))
        _, firsts, places = np.unique(
            numbers * len(self._rows) + cells.arms, return_index=True, return_inverse=True
        )
        rows, sums = (np.bincount(places, each).astype(np.float64) for each in cells[2:])
        return _Cells(cells.units[firsts], cells.arms[firsts], rows, sums)

    def _add(self, cells: _Cells) -> None:
        """Take in whole units."""
        units, arms, rows, sums = cells
        if not len(units):
            return
        numbers = np.cumsum(np.append(False, units[1:] != units[:-1]))
        sizes = np.bincount(numbers, rows)
        in_baseline = np.bincount(numbers, sums * (arms == self._baseline))
        self.units += len(sizes)
        self._changes += float((sizes - np.bincount(numbers, rows * rows) / sizes).sum())
        self._rows += self._by_arm(arms, rows)
        self._units_in_arm += self._by_arm(arms, np.ones(len(arms)))
        self._size_squares += self._by_arm(arms, rows * rows)
        self._unit_squares += self._by_arm(arms, sums * sums)
        self._products += self._by_arm(arms, sums * in_baseline[numbers])

    def _by_arm(self, arms: Indices, values: Floats) -> Floats:
        return np.bincount(arms, values, len(self._rows)).astype(np.float64)
