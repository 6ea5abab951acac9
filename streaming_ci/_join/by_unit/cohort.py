"""One experiment's units: each counts once, and its window gathers every action until it ends."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np

from ..._base.arrays import Floats, Growing, Indices, Mask, Whole, packed
from ..._base.times import DAWN, DAY, SECOND
from ..._design import Design, Metric
from ..._report import Counts, UnitCounts
from ..matching import Release
from ..rules import MAX_UNITS
from .digests import NO_DIGEST, DigestIndex, firsts
from .events import Actions, UnitEvents, is_assignment
from .history import History, SavedHistory
from .links import Linked, Links, SavedLinks
from .outsiders import NO_OUTSIDERS, Entrants, SavedOutsiders, Sifted
from .windows import NO_WINDOWS, SavedWindows, Windows


class SavedUnits(msgspec.Struct, omit_defaults=True):
    units: bytes
    arms: bytes
    windows: SavedWindows
    outsiders: SavedOutsiders
    closed_until: int
    counts: UnitCounts
    links: SavedLinks = msgspec.field(default_factory=SavedLinks)
    history: SavedHistory | None = None


def no_units(metrics: Sequence[Metric]) -> SavedUnits:
    zeros = {each.name: 0 for each in metrics}
    counts = UnitCounts(matched=zeros, counted=dict(zeros))
    return SavedUnits(b"", b"", NO_WINDOWS, NO_OUTSIDERS, DAWN, counts)


def marks_of(actions: Actions) -> Mask:
    """What each adds to the counts, in the order of `Units.count`."""
    matched, unnamed = ~np.isnan(actions.values), actions.units == NO_DIGEST
    plain = np.ones(len(unnamed), np.bool_), actions.latest > actions.times, unnamed
    return np.column_stack(
        (*plain, _unreadable(actions.values), matched, matched & unnamed[:, None])
    )


class Admitted(NamedTuple):
    """Some events of a batch, which now name their units by those units' own ids."""

    events: UnitEvents
    places: Indices  # in the whole batch
    numbers: Indices  # of their units, or -1
    known: Mask  # the unit had been exposed by then
    entries: Indices  # the first exposures
    entrants: Entrants  # by their places in the whole batch


class Units:
    """A batch is first admitted, which tells who the outsiders are, and then credited."""

    start = DAWN  # earlier events are not its own

    def __init__(
        self, design: Design, window: int, release: Release, counts: Counts, saved: SavedUnits
    ) -> None:
        self.metrics, self.window, self.counts = design.measured, window, counts
        self._release, self._horizon = release, design.horizon
        self._most_units = max(self._horizon, MAX_UNITS)
        self._index, self._arms = DigestIndex(saved.units), Growing("<u2").load(saved.arms)
        self.links = Links(self._index, saved.links)
        self._windows = Windows(self.metrics, saved.windows)
        self._history = None
        if design.histories:
            self._history = History(self.metrics, saved.history or SavedHistory())
        self._closed_until = saved.closed_until  # the latest deadline of a closed window
        self._counts = saved.counts
        if not len(self._windows) <= len(self._arms) == len(self._index):
            raise ValueError("its units and their arms differ in number")
        names = {each.name for each in self.metrics}
        if not names == set(self._counts.matched) == set(self._counts.counted):
            raise ValueError("its counts are of other metrics")
        self._counts.unnamed = dict.fromkeys(self._counts.matched, 0) | self._counts.unnamed

    def __len__(self) -> int:
        return len(self._index)

    @property
    def pending(self) -> int:
        return len(self._windows)

    @property
    def size(self) -> int:
        remembered = self._history.size if self._history else 0
        return self.pending + (len(self) + len(self.links) + remembered) // 10

    def is_due(self, time: int) -> bool:
        return self.pending > 0 and self._windows.deadlines.item(0) < time

    def unit_counts(self, kept: Actions) -> UnitCounts:
        waiting = (self.links.units_of(kept.units) < 0) & (kept.latest >= self.start)
        return replace(deepcopy(self._counts), waiting=int(waiting.sum()), links=len(self.links))

    def save(self, outsiders: SavedOutsiders) -> SavedUnits:
        return SavedUnits(
            packed(self._index.digests),
            packed(self._arms.values),
            self._windows.save(),
            outsiders,
            self._closed_until,
            self._counts,
            self.links.save(),
            self._history.save() if self._history else None,
        )

    def pass_over(self, records: int) -> None:
        self._counts.ignored += records

    def count(self, marks: Whole) -> None:
        """Each action is ignored, and a bad value excused, until `_credit` finds otherwise."""
        counts, (actions, dated, anonymous, unreadable, *by_metric) = self._counts, marks.tolist()
        self.counts.dated += dated
        counts.ignored += actions
        counts.anonymous += anonymous
        counts.excused += unreadable
        self._tally(counts.matched, by_metric[: len(self.metrics)])
        self._tally(counts.unnamed, by_metric[len(self.metrics) :])

    def admit(self, batch: UnitEvents, places: Indices) -> Admitted:
        before = len(self)
        linked = self.links.take(batch.take(places), self._most_units, self._horizon)
        events = linked.events
        numbers, entries = self._admit(events)
        # The place of the first exposure of each event's unit, which is -1 if that came earlier.
        entered = np.concatenate(([-1], entries)).take(numbers - before + 1, mode="clip")
        known = (numbers >= 0) & (entered < np.arange(len(numbers)))
        self._count_exposures(events, numbers, known, len(entries))
        self._count_links(linked)
        # An id that is linked finds its earlier actions, as one that is exposed does.
        is_new = linked.merged < 0
        entrants = Entrants(
            np.append(events.units[entries], linked.ids[is_new]),
            places[np.append(entries, linked.places[is_new])],
        )
        return Admitted(events, places, numbers, known, entries, entrants)

    def credit(self, admitted: Admitted, found: Actions, sifted: Sifted, arrivals: Indices) -> None:
        """`found` is its own part of the sifting, and outsiders' actions came at `arrivals`."""
        events, places, numbers, known, entries, entrants = admitted
        # Their first actions may be among the forgotten.
        forgotten_until = sifted.forgotten_until[places[entries]]
        self.counts.late += int((events.times[entries] <= forgotten_until).sum())
        found = found._replace(places=places.searchsorted(found.places))
        if self._history is not None:
            times, met = events.times, places.searchsorted(entrants.places)
            recalled = self._history.take(arrivals, sifted.forgotten, *entrants, times[met])
            self._windows.end_with(self._histories(times, found, recalled, met)[entries])

        own = found._replace(units=events.units[found.places])
        own = own.followed_by(events.actions(len(self.metrics), known))
        order = np.argsort(own.places, kind="stable")
        own = own.take(order[own.latest[order] >= self.start])
        due = self._windows.due(int(events.clock[-1]))
        self._credit(events, own, numbers[own.places], entries, due)
        self._closed_until = int(due.max(initial=self._closed_until))
        self._windows.close(len(due), self._release)

    def _admit(self, events: UnitEvents) -> tuple[Indices, Indices]:
        """Opens the new units' windows. Gives the number of each event's unit, or -1, and the
        places of the first exposures.
        """
        numbers = self._index.find(events.units)
        new = np.flatnonzero((numbers < 0) & is_assignment(events.exposed, events.widths))
        # More units would change nothing, and only take memory.
        entries = new[firsts(events.units[new])][: max(self._most_units - len(self._index), 0)]
        enters = np.zeros(len(numbers), np.bool_)
        enters[entries], numbers[entries] = True, len(self._index) + np.arange(len(entries))
        self._index.add(events.units[entries])
        numbers[numbers < 0] = self._index.find(events.units[numbers < 0])

        self._arms.extend(events.rows(entries, 1)[:, 0])
        assignments = events.numbers[enters.repeat(events.widths)]
        self._windows.open(events.times[entries] + self.window, events.widths[entries], assignments)
        return numbers, entries

    def _histories(self, times: Whole, found: Actions, recalled: Floats, met: Indices) -> Floats:
        """By place: what was recalled of the ids that were `met`, and their recent actions."""
        assert self._history is not None
        totals = np.zeros((len(times), recalled.shape[1]))
        earlier = found.take(found.latest < times[found.places])
        np.add.at(totals, met, recalled)
        np.add.at(totals, earlier.places, self._history.faded(earlier, times[earlier.places]))
        if len(self._index) >= self._horizon:
            self._history.clear()
        return totals

    def _count_exposures(
        self, events: UnitEvents, numbers: Indices, known: Mask, admitted: int
    ) -> None:
        again, new = np.flatnonzero(events.exposed & known), events.exposed & ~known
        logged = int(is_assignment(new, events.widths).sum())
        crossed = events.rows(again, 1)[:, 0] != self._arms.values[numbers[again]]
        self._counts.returning += len(again)
        self._counts.crossover += int(crossed.sum())
        self._counts.unlogged += int(new.sum()) - logged
        self.counts.beyond_horizon += logged - admitted

    def _count_links(self, linked: Linked) -> None:
        """An exposure that merges two units has been counted by its own arm."""
        merges, arms = linked.merged >= 0, self._arms.values
        crossed = arms[linked.merged[merges]] != arms[linked.owners[merges]]
        self._counts.crossover += int(
            (crossed & ~linked.events.exposed[linked.places[merges]]).sum()
        )
        self._counts.merged += int(merges.sum())
        self._counts.unlinked += linked.refused

    def _credit(
        self, events: UnitEvents, actions: Actions, numbers: Indices, entries: Indices, due: Whole
    ) -> None:
        """Put actions in their units' windows, if those were open when the actions came."""
        # The place at which each due window closes, which is after it has opened.
        closes, first_new = events.passing(due), len(self._windows) - len(entries)
        closes[first_new:] = np.maximum(closes[first_new:], entries[: len(closes[first_new:])] + 1)
        closed = closes.searchsorted(actions.places, "right")
        windows = numbers - (len(self._index) - len(self._windows))
        # When a closed window ended is forgotten, but it was no later than the last one.
        closed_until = np.maximum(np.concatenate(([DAWN], due)), self._closed_until)[closed]
        is_open = windows >= closed
        waited = actions.times != events.times[actions.places]  # for a link, so it came in time
        late = int((~is_open & ~waited & (actions.latest <= closed_until)).sum())

        actions, windows = actions.take(is_open), windows[is_open]
        retries, ends = self._windows.retries(actions, windows), self._windows.deadlines[windows]
        counted = ~retries & (actions.times <= ends) & (actions.latest >= ends - self.window)
        own = self._in_own_windows(actions, ends - self.window)
        counted &= ~np.isnan(own).all(axis=1)
        values = own[counted]
        self._windows.gather(values, windows[counted])

        self.counts.late += late
        self.counts.duplicate += int(retries.sum())
        self._counts.actions += len(values)
        self._counts.ignored -= late + int(retries.sum()) + len(values)
        self._counts.excused -= int(_unreadable(values).sum())
        self._tally(self._counts.counted, (values < np.inf).sum(axis=0).tolist())

    def _in_own_windows(self, actions: Actions, exposures: Whole) -> Floats:
        """Their values, with NaN outside a metric's window. A date has an age in whole days."""
        values, ages = actions.values.copy(), actions.latest - exposures
        ages -= ages % DAY * (actions.latest > actions.times)
        for column, metric in zip(values.T, self.metrics, strict=True):
            if isinstance(metric.window, tuple):
                start, end = (round(each * SECOND) for each in metric.window)
                column[(ages < start) | (ages >= end)] = np.nan
            elif metric.window is not None:
                column[ages > round(metric.window * SECOND)] = np.nan
        return values

    def _tally(self, counts: dict[str, int], more: list[int]) -> None:
        for metric, count in zip(self.metrics, more, strict=True):
            counts[metric.name] += count


def _unreadable(values: Floats) -> Mask:
    return np.asarray((values == np.inf).any(axis=1))
