"""One experiment's units: each counts once, and its window gathers every action until it ends."""

from collections.abc import Sequence
from copy import copy, deepcopy
from dataclasses import replace
from typing import NamedTuple, Self

import msgspec
import numpy as np

from ..._base.arrays import Floats, Growing, Indices, Mask, Whole, packed
from ..._base.times import DAWN, DAY, SECOND
from ..._base.undo import UndoLog
from ..._decision import Counts, UnitCounts
from ..._design import Design, Metric
from ..matching import Release
from ..rules import MAX_UNITS
from .batch import ActionCounts, UnitBatch, has_bad_value
from .digests import DigestIndex, Digests, firsts
from .events import Actions, UnitEvents, is_assignment
from .history import History, SavedHistory
from .links import Linked, Links, SavedLinks
from .outsiders import NO_OUTSIDERS, Entrants, Outsiders, SavedOutsiders, Sifted
from .traces import Claims, SavedTraces, Traces
from .windows import NO_WINDOWS, SavedWindows, Windows


class SavedCohort(msgspec.Struct, omit_defaults=True):
    units: bytes
    arms: bytes
    windows: SavedWindows
    outsiders: SavedOutsiders
    closed_until: int
    counts: UnitCounts
    links: SavedLinks = msgspec.field(default_factory=SavedLinks)
    history: SavedHistory | None = None
    traces: SavedTraces = msgspec.field(default_factory=SavedTraces)


def _no_units(metrics: Sequence[Metric]) -> SavedCohort:
    zeros = {each.name: 0 for each in metrics}
    counts = UnitCounts(matched=zeros, counted=dict(zeros), unnamed=dict(zeros))
    return SavedCohort(b"", b"", NO_WINDOWS, NO_OUTSIDERS, DAWN, counts)


class _Admitted(NamedTuple):
    """Some events of a batch, which now name their units by those units' first ids."""

    events: UnitEvents
    places: Indices  # in the whole batch
    numbers: Indices  # of their units, or -1
    known: Mask  # the unit had been exposed by then
    entries: Indices  # the first exposures, among these events
    entrants: Entrants  # the ids of those, and then the linked ones, by places in the whole batch


class _Closing(NamedTuple):
    """The windows that close in a batch, which are the first of the open ones."""

    deadlines: Whole  # the latest of each one's and those before it
    places: Indices  # among the admitted events


class Cohort:
    """The whole state of one experiment's join, which only `take` and `pass_over` change.

    Events from before `start` are not its own. Without a `release`, its windows stay open.
    """

    def __init__(
        self,
        design: Design,
        window: int,
        release: Release | None,
        counts: Counts,
        saved: SavedCohort | None = None,
        start: int = DAWN,
    ) -> None:
        saved = saved or _no_units(design.measured)
        self.metrics = design.measured
        self._window = window
        self._start = start
        self._release = release
        self._horizon = design.horizon
        self._most_units = max(design.horizon, MAX_UNITS)

        self.counts = counts
        self._unit_counts = saved.counts
        self._index = DigestIndex(saved.units)
        self._arms = Growing("<u2").load(saved.arms)
        self._links = Links(self._index, saved.links)
        self._windows = Windows(self.metrics, saved.windows)
        self._closed_until = saved.closed_until  # the latest deadline of a closed window
        self._outsiders = Outsiders(len(self.metrics), window, saved.outsiders)
        self._traces = Traces(window, saved.traces)
        self._history = None
        if design.histories:
            self._history = History(self.metrics, saved.history or SavedHistory())

        if not len(self._windows) <= len(self._arms) == len(self._index):
            raise ValueError("its units and their arms differ in number")
        names = {each.name for each in self.metrics}
        counts_by_metric = saved.counts.matched, saved.counts.counted, saved.counts.unnamed
        if any(set(each) != names for each in counts_by_metric):
            raise ValueError("its counts are of other metrics")

    def __len__(self) -> int:
        return len(self._index)

    @property
    def pending(self) -> int:
        return len(self._windows)

    @property
    def kept(self) -> int:
        """How many actions of outsiders it has."""
        return len(self._outsiders)

    @property
    def backlog(self) -> int:
        """The open windows, and the outsiders' actions that only the clock can clear."""
        return self.pending + self._outsiders.overflow

    @property
    def size(self) -> int:
        """What saving it costs, in events."""
        small = len(self) + len(self._links) + len(self._traces)
        if self._history is not None:
            small += self._history.size
        return self.pending + self.kept + small // 10

    def knows(self, ids: Digests) -> Mask:
        return self._links.units_of(ids) >= 0

    def unit_counts(self) -> UnitCounts:
        # Of a state from when experiments kept their outsiders together, not all are this one's.
        kept = self._outsiders.kept
        is_waiting = ~self.knows(kept.units) & (kept.latest >= self._start)
        counts = deepcopy(self._unit_counts)
        return replace(counts, waiting=int(is_waiting.sum()), links=len(self._links))

    def draft(self, undo: UndoLog, release: Release | None) -> Self:
        """Give a copy that can take batches, at a cost that does not grow with the units.

        They share their arrays, so this one is right again only once `undo` is undone.
        """
        draft = copy(self)
        draft._release = release
        draft.counts = copy(self.counts)
        draft._unit_counts = deepcopy(self._unit_counts)
        draft._index = self._index.draft(undo)
        draft._arms = copy(self._arms)
        draft._links = self._links.draft(draft._index, undo)
        draft._windows = self._windows.draft(undo)
        draft._outsiders = copy(self._outsiders)
        draft._traces = copy(self._traces)
        if self._history is not None:
            draft._history = self._history.draft(undo)
        return draft

    def save(self) -> SavedCohort:
        return SavedCohort(
            packed(self._index.digests),
            packed(self._arms.values),
            self._windows.save(),
            self._outsiders.save(),
            self._closed_until,
            self._unit_counts,
            self._links.save(),
            self._history.save() if self._history else None,
            self._traces.save(),
        )

    def pass_over(self, records: int) -> None:
        """Count records that are of no metric's kind."""
        self._unit_counts.ignored += records

    def take(self, batch: UnitBatch, offered: Mask) -> None:
        """Take the `offered` events of a batch, and release the units whose windows close in it."""
        offered = offered & (batch.latest >= self._start)
        self._count_actions(batch.count_actions(offered[batch.actions.places]))
        nearby = batch.within_reach(offered, self.knows(batch.distinct_ids))
        admitted = self._admit(batch.events, nearby)

        is_unclaimed = offered.copy()
        is_unclaimed[nearby[admitted.known]] = False
        unclaimed = batch.actions.take(is_unclaimed[batch.actions.places] & batch.is_named)
        sifted = self._outsiders.take(batch.events, unclaimed, admitted.entrants)
        if self._history is not None:
            self._recall_histories(self._history, admitted, sifted, unclaimed.places)

        closing = self._closing(admitted)
        self._count_forgotten(admitted, sifted, closing)
        self._credit(admitted, sifted.found, closing)
        self._closed_until = int(closing.deadlines.max(initial=self._closed_until))
        if self._release is not None:
            self._windows.close(len(closing.deadlines), self._release)
        self._windows.forget_closed(int(batch.events.clock[-1]) - self._outsiders.patience)

    def _count_actions(self, actions: ActionCounts) -> None:
        """Count each as ignored, and a bad value as excused, until `_credit` finds otherwise."""
        self.counts.dated += actions.dated
        self._unit_counts.ignored += actions.total
        self._unit_counts.anonymous += actions.anonymous
        self._unit_counts.excused += actions.unreadable
        self._tally(self._unit_counts.matched, actions.matched)
        self._tally(self._unit_counts.unnamed, actions.unnamed)

    def _admit(self, batch: UnitEvents, places: Indices) -> _Admitted:
        """Make the links and the new units of the events at some places."""
        units_before = len(self)
        linked = self._links.take(batch.take(places), self._most_units, self._horizon)
        events = linked.events
        numbers, entries = self._open_windows(events)
        # The place of the first exposure of each event's unit, which is -1 if that came earlier.
        entered = np.concatenate(([-1], entries)).take(numbers - units_before + 1, mode="clip")
        known = (numbers >= 0) & (entered < np.arange(len(numbers)))
        self._count_exposures(events, numbers, known, len(entries))
        self._count_links(linked)
        # An id that is linked finds its earlier actions, as one that is exposed does.
        is_new = linked.merged < 0
        entrants = Entrants(
            np.append(events.units[entries], linked.ids[is_new]),
            places[np.append(entries, linked.places[is_new])],
        )
        return _Admitted(events, places, numbers, known, entries, entrants)

    def _open_windows(self, events: UnitEvents) -> tuple[Indices, Indices]:
        """Open the new units' windows.

        Gives the number of each event's unit, or -1, and the places of the first exposures.
        """
        numbers = self._index.find(events.units)
        new = np.flatnonzero((numbers < 0) & is_assignment(events.exposed, events.widths))
        room = max(self._most_units - len(self._index), 0)  # more would only take memory
        entries = new[firsts(events.units[new])][:room]
        self._index.add(events.units[entries])
        numbers[numbers < 0] = self._index.find(events.units[numbers < 0])

        self._arms.extend(events.rows(entries, 1)[:, 0])
        enters = np.zeros(len(numbers), np.bool_)
        enters[entries] = True
        assignments = events.numbers[enters.repeat(events.widths)]
        deadlines = events.times[entries] + self._window
        self._windows.open(deadlines, events.widths[entries], assignments)
        return numbers, entries

    def _count_exposures(
        self, events: UnitEvents, numbers: Indices, known: Mask, admitted: int
    ) -> None:
        again = np.flatnonzero(events.exposed & known)
        is_new = events.exposed & ~known
        logged = int(is_assignment(is_new, events.widths).sum())
        crossed = events.rows(again, 1)[:, 0] != self._arms.values[numbers[again]]
        self._unit_counts.returning += len(again)
        self._unit_counts.crossover += int(crossed.sum())
        self._unit_counts.unlogged += int(is_new.sum()) - logged
        self.counts.beyond_horizon += logged - admitted

    def _count_links(self, linked: Linked) -> None:
        merges = linked.merged >= 0
        arms = self._arms.values
        crossed = arms[linked.merged[merges]] != arms[linked.owners[merges]]
        # An exposure that merges two units has been counted by its own arm.
        crossed &= ~linked.events.exposed[linked.places[merges]]
        self._unit_counts.crossover += int(crossed.sum())
        self._unit_counts.merged += int(merges.sum())
        self._unit_counts.unlinked += linked.refused

    def _recall_histories(
        self, history: History, admitted: _Admitted, sifted: Sifted, arrivals: Indices
    ) -> None:
        """Give each new unit what is remembered of its ids, and their actions that were kept."""
        times = admitted.events.times
        entered = admitted.places.searchsorted(admitted.entrants.places)
        recalled = history.take(arrivals, sifted.forgotten, *admitted.entrants, times[entered])
        totals = np.zeros((len(times), recalled.shape[1]))
        np.add.at(totals, entered, recalled)

        found = sifted.found._replace(places=admitted.places.searchsorted(sifted.found.places))
        earlier = found.take(found.latest < times[found.places])
        np.add.at(totals, earlier.places, history.faded(earlier, times[earlier.places]))
        self._windows.end_with(totals[admitted.entries])
        if len(self) >= self._horizon:
            history.clear()

    def _closing(self, admitted: _Admitted) -> _Closing:
        deadlines = self._windows.due(int(admitted.events.clock[-1]))
        places = admitted.events.passing(deadlines)
        # A window closes only after it has opened.
        of_new_units = places[len(self._windows) - len(admitted.entries) :]
        np.maximum(of_new_units, admitted.entries[: len(of_new_units)] + 1, out=of_new_units)
        return _Closing(deadlines, places)

    def _windows_at(
        self, admitted: _Admitted, at: Indices, closing: _Closing
    ) -> tuple[Indices, Indices]:
        """Give the window of the unit of each of some events, and how many had closed by then.

        The window was open if the first is at least the second.
        """
        windows = admitted.numbers[at] - (len(self._index) - len(self._windows))
        return windows, closing.places.searchsorted(at, "right")

    def _count_forgotten(self, admitted: _Admitted, sifted: Sifted, closing: _Closing) -> None:
        """Count as late the actions that were forgotten before an exposure or a link came."""
        entrants = admitted.entrants
        entered = admitted.places.searchsorted(entrants.places)
        windows, closed = self._windows_at(admitted, entered, closing)
        is_open = windows >= closed
        since = self._windows.deadlines[windows[is_open]] - self._window
        claims = Claims(entrants.ids[is_open], entrants.places[is_open], since)
        gone, crowded_out = sifted.forgotten, sifted.crowded_out
        lost = np.zeros(len(entered), np.int64)
        lost[is_open] = self._traces.take(
            gone.units[crowded_out], gone.latest[crowded_out], gone.places[crowded_out], claims
        )
        # An exposure from the time of forgotten actions may have lost one that left no trace.
        entries = admitted.entries
        forgotten_until = sifted.forgotten_until[admitted.places[entries]]
        is_doubtful = admitted.events.times[entries] <= forgotten_until
        lost[: len(entries)] = np.maximum(lost[: len(entries)], is_doubtful)
        self.counts.late += int(lost.sum())

    def _credit(self, admitted: _Admitted, found: Actions, closing: _Closing) -> None:
        """Put actions in their units' windows, if those were open when the actions came."""
        events = admitted.events
        found_at = admitted.places.searchsorted(found.places)
        found = found._replace(units=events.units[found_at], places=found_at)
        actions = found.followed_by(events.actions(len(self.metrics), admitted.known))
        actions = actions.take(np.argsort(actions.places, kind="stable"))
        windows, closed = self._windows_at(admitted, actions.places, closing)
        is_open = windows >= closed

        # An action that comes now is late if it is from before the last closed window's end.
        closed_until = np.maximum(np.append(DAWN, closing.deadlines), self._closed_until)[closed]
        is_late = actions.latest <= closed_until
        # One that waited for a link came in time, and is lost only if it lies in its own window.
        waited = ~is_open & (actions.times != events.times[actions.places])
        ends, times = self._windows.deadlines_of(windows[waited]), actions.latest[waited]
        is_late[waited] = (ends - self._window <= times) & (times <= ends)
        late = int((is_late & ~is_open).sum())
        self.counts.late += late
        self._unit_counts.ignored -= late
        self._gather(actions.take(is_open), windows[is_open])

    def _gather(self, actions: Actions, windows: Indices) -> None:
        """Add actions to open windows, but for retries and those that lie outside."""
        is_retry = self._windows.retries(actions, windows)
        ends = self._windows.deadlines[windows]
        exposures = ends - self._window
        values = self._in_metric_windows(actions, exposures)
        counts = ~is_retry & (actions.times <= ends) & (actions.latest >= exposures)
        counts &= ~np.isnan(values).all(axis=1)
        values = values[counts]
        self._windows.gather(values, windows[counts])

        retries = int(is_retry.sum())
        self.counts.duplicate += retries
        self._unit_counts.actions += len(values)
        self._unit_counts.ignored -= retries + len(values)
        self._unit_counts.excused -= int(has_bad_value(values).sum())
        self._tally(self._unit_counts.counted, (values < np.inf).sum(axis=0).tolist())

    def _in_metric_windows(self, actions: Actions, exposures: Whole) -> Floats:
        """Give their values, with NaN outside a metric's own window."""
        values = actions.values.copy()
        ages = actions.latest - exposures
        is_dated = actions.latest > actions.times
        ages[is_dated] -= ages[is_dated] % DAY  # a date has an age in whole days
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
