"""What each user did before being exposed, as one fading sum for each metric with a `history`."""

import copy
from collections.abc import Sequence
from typing import Self

import msgspec
import numpy as np

from ..._base.arrays import Floats, Growing, Indices, Mask, Whole, packed
from ..._base.times import DAWN, NEVER, SECOND
from ..._base.undo import UndoLog
from ..._design import Metric
from .digests import DigestIndex, Digests, firsts
from .events import Actions

# The stalest users beyond the first are forgotten each time that so many more actions have come.
MAX_REMEMBERED, PRUNE_EVERY = 5_000_000, 500_000


class SavedHistory(msgspec.Struct):
    ids: bytes = b""
    times: bytes = b""
    sums: bytes = b""
    arrived: int = 0


class History:
    """Each user's sums are as of their last action.

    An action enters only once no exposure can claim it for its window any more, so nothing that
    an arm has caused can get in.
    """

    def __init__(self, metrics: Sequence[Metric], saved: SavedHistory) -> None:
        self._columns = [at for at, each in enumerate(metrics) if each.history]
        self._half_lives = np.array([each.history for each in metrics if each.history]) * SECOND
        self._undo: UndoLog | None = None
        self._load(saved)

    @property
    def size(self) -> int:
        """At least the number of users, but for those since the last pruning."""
        return min(self._arrived, MAX_REMEMBERED)

    def draft(self, undo: UndoLog) -> Self:
        """Give a copy that shares its storage, and notes what it overwrites there."""
        draft = copy.copy(self)
        draft._ids = self._ids.draft(undo)
        draft._times = copy.copy(self._times)
        draft._sums = copy.copy(self._sums)
        draft._undo = undo
        return draft

    def save(self) -> SavedHistory:
        return self._saved(np.ones(len(self._ids), np.bool_))

    def clear(self) -> None:
        self._load(SavedHistory())

    def take(
        self, arrivals: Indices, forgotten: Actions, ids: Digests, places: Indices, times: Whole
    ) -> Floats:
        """The sums of some ids at their times, and as the history stood at their places.

        Outsiders' actions came at `arrivals`, and the `forgotten` have the places where they left.
        """
        found, start = np.zeros((len(ids), len(self._columns))), -1
        prunings = arrivals[(-self._arrived - 1) % PRUNE_EVERY :: PRUNE_EVERY].tolist()
        self._arrived += len(arrivals)
        for end in [*prunings, NEVER]:
            self._add(forgotten.take((start < forgotten.places) & (forgotten.places <= end)))
            due = (start < places) & (places <= end)
            found[due], start = self._of(ids[due], times[due]), end
            if end != NEVER and (surplus := len(self._ids) - MAX_REMEMBERED) > 0:
                stale = np.partition(self._times.values, surplus - 1)[surplus - 1]
                self._load(self._saved(self._times.values > stale))
        return found

    def faded(self, actions: Actions, times: Whole) -> Floats:
        """What each is worth at a later time."""
        values = actions.values[:, self._columns]
        left = self._left_after(times - actions.latest)
        left *= np.where(values < np.inf, values, 0.0)
        return left

    def _left_after(self, ages: Whole) -> Floats:
        left: Floats = np.exp2(-ages[:, None] / self._half_lives)
        return left

    def _of(self, ids: Digests, times: Whole) -> Floats:
        """NaN for a user whose exposure came so late that the sums reach past it."""
        numbers, found = self._ids.find(ids), np.zeros((len(ids), len(self._columns)))
        known = numbers >= 0
        ages = times[known] - self._times.values[numbers[known]]
        left = np.where(ages[:, None] > 0, self._left_after(ages.clip(0)), np.nan)
        found[known] = self._table()[numbers[known]] * left
        return found

    def _add(self, actions: Actions) -> None:
        has_value = (actions.values[:, self._columns] < np.inf).any(axis=1)
        actions = actions.take(np.flatnonzero(has_value))
        unknown = actions.units[self._ids.find(actions.units) < 0]
        self._ids.add(new := unknown[firsts(unknown)])
        self._times.extend(np.full(len(new), DAWN))
        self._sums.extend(np.zeros(len(new) * len(self._columns)))
        at, times, sums = self._ids.find(actions.units), self._times.values, self._table()
        if self._undo is not None:
            self._undo.note(times, at)
            self._undo.note(sums, at)
        before = times[at]
        np.maximum.at(times, at, actions.latest)
        sums[at] *= self._left_after(times[at] - before)
        np.add.at(sums, at, self.faded(actions, times[at]))

    def _table(self) -> Floats:
        return self._sums.values.reshape(-1, len(self._columns))

    def _saved(self, kept: Mask) -> SavedHistory:
        columns = self._ids.digests, self._times.values, self._table()
        ids, times, sums = (packed(each[kept]) for each in columns)
        return SavedHistory(ids, times, sums, self._arrived)

    def _load(self, saved: SavedHistory) -> None:
        self._ids, self._arrived = DigestIndex(saved.ids), saved.arrived
        self._times, self._sums = Growing("<i8").load(saved.times), Growing("<f8").load(saved.sums)
        if not len(self._ids) == len(self._times) == len(self._sums) / len(self._columns):
            raise ValueError("the columns of its history do not fit together")
