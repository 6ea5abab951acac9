"""The open windows of units, in order of first exposure, and what each has gathered."""

import copy
import itertools
from collections.abc import Sequence
from typing import Self

import msgspec
import numpy as np

from ..._base.arrays import Floats, Growing, Indices, Mask, Whole, packed
from ..._base.times import DAWN
from ..._base.undo import UndoLog
from ..._design import Metric
from ..matching import Release
from .digests import NO_DIGEST, DigestIndex, firsts
from .events import Actions

# Saved state holds marks that were made with these.
_MIX_UNIT, _MIX_KINDS = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)


class SavedWindows(msgspec.Struct):
    deadlines: bytes
    totals: bytes
    widths: bytes
    assignments: bytes
    marks: bytes
    owners: bytes
    closed_deadlines: bytes = b""


NO_WINDOWS = SavedWindows(*[b""] * 6)


class Windows:
    """A window is named by its position among the open ones. A total is NaN until it has a value.

    A mark is a digest by which an action is known again, and its owner is that action's window.
    """

    def __init__(self, metrics: Sequence[Metric], saved: SavedWindows) -> None:
        self._metrics = metrics
        self._undo: UndoLog | None = None
        self._deadlines = Growing("<i8").load(saved.deadlines)
        self._closed_deadlines = Growing("<i8").load(saved.closed_deadlines)  # of the latest ones
        self._totals = Growing("<f8").load(saved.totals)
        self._widths = Growing("<i4").load(saved.widths)
        self._assignments = Growing("<f8").load(saved.assignments)
        self._keep_marks(saved.marks, saved.owners)
        if not (
            len(self._totals) == len(self) * len(metrics)
            and len(self._widths) == len(self)
            and len(self._assignments) == self._widths.values.sum()
            and len(self._marks) == len(self._owners)
            and (self._widths.values > 1).all()
            and (self._owners.values < len(self)).all()
        ):
            raise ValueError("the columns of its pending units do not fit together")

    def __len__(self) -> int:
        return len(self._deadlines)

    @property
    def deadlines(self) -> Whole:
        return self._deadlines.values

    def draft(self, undo: UndoLog) -> Self:
        """Give a copy that shares its storage, and notes what it overwrites there."""
        draft = copy.copy(self)
        draft._deadlines = copy.copy(self._deadlines)
        draft._closed_deadlines = copy.copy(self._closed_deadlines)
        draft._totals = copy.copy(self._totals)
        draft._widths = copy.copy(self._widths)
        draft._assignments = copy.copy(self._assignments)
        draft._marks = self._marks.draft(undo)
        draft._owners = copy.copy(self._owners)
        draft._undo = undo
        return draft

    def save(self) -> SavedWindows:
        marks, owners = self._open_marks()
        return SavedWindows(
            deadlines=packed(self._deadlines.values),
            totals=packed(self._totals.values),
            widths=packed(self._widths.values),
            assignments=packed(self._assignments.values),
            marks=marks,
            owners=owners,
            closed_deadlines=packed(self._closed_deadlines.values),
        )

    def open(self, deadlines: Whole, widths: Whole, assignments: Floats) -> None:
        self._deadlines.extend(deadlines)
        self._totals.extend(np.full(len(deadlines) * len(self._metrics), np.nan))
        self._widths.extend(widths)
        self._assignments.extend(assignments)

    def end_with(self, histories: Floats) -> None:
        """Put a row of these in the last numbers of each of the latest assignments."""
        count, width = histories.shape
        widths = self._widths.values[len(self) - count :]
        ends = len(self._assignments) - widths.sum() + np.cumsum(widths)
        self._assignments.values[ends[:, None] + np.arange(-width, 0)] = histories

    def due(self, time: int) -> Whole:
        """For those that close by then, the latest deadline of each and those before it."""
        return _latest_before(self.deadlines, time)

    def deadlines_of(self, windows: Indices) -> Whole:
        """Give some deadlines. A closed window counts back from -1, and has DAWN if forgotten."""
        closed = self._closed_deadlines.values
        found = np.full(len(windows), DAWN)
        is_open, is_recent = windows >= 0, (windows < 0) & (windows >= -len(closed))
        found[is_open] = self.deadlines[windows[is_open]]
        found[is_recent] = closed[windows[is_recent]]
        return found

    def forget_closed(self, time: int) -> None:
        """Forget the first closed windows, as far as they all ended before a time."""
        self._closed_deadlines.drop(len(_latest_before(self._closed_deadlines.values, time)))

    def retries(self, actions: Actions, windows: Indices) -> Mask:
        """A purchase and its refund may share an id, so a retry must also be of the same kinds."""
        kinds = ~np.isnan(actions.values) @ (1 << np.arange(len(self._metrics), dtype=np.uint64))
        marks = actions.units * _MIX_UNIT + kinds * _MIX_KINDS + actions.ids
        again: Mask = actions.ids != NO_DIGEST
        unseen = np.flatnonzero(again & (self._marks.find(marks) < 0))
        new = unseen[firsts(marks[unseen])]
        self._marks.add(marks[new])
        self._owners.extend(windows[new] + self._closed)
        again[new] = False
        return again

    def gather(self, values: Floats, windows: Indices) -> None:
        """Add up in order, so that no digit depends on how the actions were batched."""
        if self._undo is not None:
            self._undo.note(self._table(), windows)
        for metric, totals, own in zip(self._metrics, self._table().T, values.T, strict=True):
            at, given = windows[own < np.inf], own[own < np.inf]
            is_new = np.isnan(totals[at])
            if metric.aggregate == "sum":
                totals[at[is_new]] = 0.0
                np.add.at(totals, at, given)
            elif metric.aggregate == "first":
                at, first = np.unique(at[is_new], return_index=True)
                totals[at] = given[is_new][first]
            else:
                np.fmax.at(totals, at, given)

    def close(self, count: int, release: Release) -> None:
        """Assignments from before an arm was added are shorter, and go apart from the others."""
        widths, limits = self._widths.values[:count], np.array([m.limits for m in self._metrics])
        cuts = np.flatnonzero(np.diff(widths, prepend=0, append=0)).tolist()
        for start, end in itertools.pairwise(cuts):
            size, width, totals = end - start, int(widths[start]), self._table()[: end - start]
            outcomes = np.where(np.isnan(totals), 0.0, totals.clip(*limits.T))
            rows = np.hstack((outcomes, self._assignments.values[: size * width].reshape(size, -1)))
            release(packed(rows), rows[0].nbytes)
            self._closed_deadlines.extend(self.deadlines[:size])
            self._deadlines.drop(size)
            self._totals.drop(totals.size)
            self._widths.drop(size)
            self._assignments.drop(size * width)
            self._closed += size
        if self._closed > len(self) // 4:
            self._keep_marks(*self._open_marks())

    def _table(self) -> Floats:
        return self._totals.values.reshape(-1, len(self._metrics))

    def _open_marks(self) -> tuple[bytes, bytes]:
        is_open = self._owners.values >= self._closed
        owners = self._owners.values[is_open] - self._closed
        return packed(self._marks.digests[is_open]), packed(owners)

    def _keep_marks(self, marks: bytes, owners: bytes) -> None:
        self._marks, self._owners = DigestIndex(marks), Growing("<u4").load(owners)
        self._closed = 0  # since the owners were numbered


def _latest_before(deadlines: Whole, time: int) -> Whole:
    """Give the running maximum of the first deadlines, as far as it stays before a time."""
    reach = 64
    while reach < len(deadlines) and deadlines[:reach].max() < time:
        reach *= 2
    latest = np.maximum.accumulate(deadlines[:reach])
    return latest[: latest.searchsorted(time)]
