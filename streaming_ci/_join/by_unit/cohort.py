"""One experiment's units: each counts once, and its window gathers every action until it ends."""

from copy import copy, deepcopy
from dataclasses import replace
from typing import NamedTuple, Self

import msgspec
import numpy as np

from ..._base.arrays import Floats, Indices, Mask, Whole
from ..._base.times import DAWN, DAY, SECOND
from ..._base.undo import UndoLog
from ..._decision import Counts, UnitCounts
from ..._design import Design
from ..matching import Release
from .admission import Admission, Admitted
from .batch import ActionCounts, UnitBatch, has_bad_value
from .digests import NO_DIGEST, Digests
from .early_links import EarlyLinks, SavedEarlyLinks
from .events import Actions
from .history import History, SavedHistory
from .links import SavedLinks
from .outsiders import NO_OUTSIDERS, Outsiders, SavedOutsiders, Sifted, patience_for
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
    early_links: SavedEarlyLinks = msgspec.field(default_factory=SavedEarlyLinks)


def _no_units(design: Design) -> SavedCohort:
    by_metric = {each.name: 0 for each in design.measured}
    by_arm = [0] * len(design.arms)
    counts = UnitCounts(
        matched=dict(by_metric),
        counted=dict(by_metric),
        unnamed=dict(by_metric),
        stranded=dict(by_metric),
        exposed_by_arm=list(by_arm),
        unnamed_by_arm=list(by_arm),
        merged_by_arm=list(by_arm),
    )
    return SavedCohort(b"", b"", NO_WINDOWS, NO_OUTSIDERS, DAWN, counts)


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
        saved = saved or _no_units(design)
        self.metrics = design.measured
        self._window = window
        self._start = start
        self._release = release
        self._horizon = design.horizon

        self.counts = counts
        self._unit_counts = saved.counts
        early_links = EarlyLinks(patience_for(window), saved.early_links)
        self._admission = Admission(
            design.horizon, saved.units, saved.arms, saved.links, early_links
        )
        self._windows = Windows(self.metrics, saved.windows)
        self._closed_until = saved.closed_until  # the latest deadline of a closed window
        self._outsiders = Outsiders(len(self.metrics), window, saved.outsiders)
        self._traces = Traces(window, saved.traces)
        self._history = None
        if design.histories:
            self._history = History(self.metrics, saved.history or SavedHistory())

        self._check_loaded()

    def __len__(self) -> int:
        return len(self._admission)

    @property
    def pending(self) -> int:
        return len(self._windows)

    @property
    def kept(self) -> int:
        """How many actions and links of outsiders it has."""
        return len(self._outsiders) + len(self._admission.early_links)

    @property
    def backlog(self) -> int:
        """The open windows, and the outsiders' actions that only the clock can clear."""
        return self.pending + self._outsiders.overflow

    @property
    def size(self) -> int:
        """What saving it costs, in events."""
        small = len(self) + len(self._admission.links) + len(self._traces)
        if self._history is not None:
            small += self._history.size
        return self.pending + self.kept + small // 10

    def knows(self, ids: Digests) -> Mask:
        return self._admission.knows(ids)

    def has_early_link(self, id: np.uint64) -> bool:
        return self._admission.early_links.has(id)

    def are_shared(self, ids: Digests) -> Mask:
        return self._admission.links.are_shared(ids)

    def unit_counts(self) -> UnitCounts:
        # Of a state from when experiments kept their outsiders together, not all are this one's.
        kept = self._outsiders.kept
        is_waiting = ~self.knows(kept.units) & (kept.latest >= self._start)
        links = self._admission.links
        return replace(
            deepcopy(self._unit_counts),
            waiting=int(is_waiting.sum()),
            links=len(links),
            shared_ids=links.shared_ids,
        )

    def draft(self, undo: UndoLog, release: Release | None) -> Self:
        """Give a copy that can take batches, at a cost that does not grow with the units.

        They share their arrays, so this one is right again only once `undo` is undone.
        """
        draft = copy(self)
        draft._release = release
        draft.counts = copy(self.counts)
        draft._unit_counts = deepcopy(self._unit_counts)
        draft._admission = self._admission.draft(undo)
        draft._windows = self._windows.draft(undo)
        draft._outsiders = copy(self._outsiders)
        draft._traces = copy(self._traces)
        if self._history is not None:
            draft._history = self._history.draft(undo)
        return draft

    def save(self) -> SavedCohort:
        units, arms, links = self._admission.save()
        return SavedCohort(
            units,
            arms,
            self._windows.save(),
            self._outsiders.save(),
            self._closed_until,
            self._unit_counts,
            links,
            self._history.save() if self._history else None,
            self._traces.save(),
            self._admission.early_links.save(),
        )

    def pass_over(self, records: int) -> None:
        """Count records that are of no metric's kind."""
        self._unit_counts.ignored += records

    def take(self, batch: UnitBatch, offered: Mask) -> None:
        """Take the `offered` events of a batch, and release the units whose windows close in it."""
        offered = offered & (batch.latest >= self._start)
        self._count_actions(batch.count_actions(offered[batch.actions.places]))
        admitted = self._admission.take(batch, offered, self._unit_counts)
        self.counts.beyond_horizon += admitted.turned_away
        self.counts.outside += int(np.count_nonzero(offered & batch.is_outside))
        self._open_windows(admitted)
        self._count_stranded(batch, admitted)

        unclaimed = _unclaimed(batch, offered, admitted)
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

    def _check_loaded(self) -> None:
        counts = self._unit_counts
        if len(self._windows) > len(self):
            raise ValueError("it has more windows than units")
        names = {each.name for each in self.metrics}
        by_metric = counts.matched, counts.counted, counts.unnamed, counts.stranded
        if any(set(each) != names for each in by_metric):
            raise ValueError("its counts are of other metrics")
        if not (counts.exposed_by_arm and counts.unnamed_by_arm and counts.merged_by_arm):
            raise ValueError("its counts are of no arms")

    def _count_actions(self, actions: ActionCounts) -> None:
        """Count each as ignored, and a bad value as excused, until `_credit` finds otherwise."""
        self.counts.dated += actions.dated
        self._unit_counts.ignored += actions.total
        self._unit_counts.anonymous += actions.anonymous
        self._unit_counts.excused += actions.unreadable
        self._tally(self._unit_counts.matched, actions.matched)
        self._tally(self._unit_counts.unnamed, actions.unnamed)

    def _count_stranded(self, batch: UnitBatch, admitted: Admitted) -> None:
        """Count the actions that had only placeholders or shared ids as naming no unit."""
        if not admitted.stranded.any():
            return
        actions = batch.count_actions(
            np.isin(batch.actions.places, admitted.places[admitted.stranded])
        )
        self._unit_counts.anonymous += actions.total
        self._tally(self._unit_counts.unnamed, actions.matched)
        self._tally(self._unit_counts.stranded, actions.matched)

    def _open_windows(self, admitted: Admitted) -> None:
        events, entries = admitted.events, admitted.entries
        enters = np.zeros(len(events.times), np.bool_)
        enters[entries] = True
        assignments = events.numbers[enters.repeat(events.widths)]
        deadlines = events.times[entries] + self._window
        self._windows.open(deadlines, events.widths[entries], assignments)

    def _recall_histories(
        self, history: History, admitted: Admitted, sifted: Sifted, arrivals: Indices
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

    def _closing(self, admitted: Admitted) -> _Closing:
        deadlines = self._windows.due(int(admitted.events.clock[-1]))
        places = admitted.events.passing(deadlines)
        # A window closes only after it has opened.
        of_new_units = places[len(self._windows) - len(admitted.entries) :]
        np.maximum(of_new_units, admitted.entries[: len(of_new_units)] + 1, out=of_new_units)
        return _Closing(deadlines, places)

    def _windows_at(
        self, admitted: Admitted, at: Indices, closing: _Closing
    ) -> tuple[Indices, Indices]:
        """Give the window of the unit of each of some events, and how many had closed by then.

        The window was open if the first is at least the second.
        """
        windows = admitted.numbers[at] - (len(self) - len(self._windows))
        return windows, closing.places.searchsorted(at, "right")

    def _count_forgotten(self, admitted: Admitted, sifted: Sifted, closing: _Closing) -> None:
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

    def _credit(self, admitted: Admitted, found: Actions, closing: _Closing) -> None:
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
        counted = self._gather(actions.take(is_open), windows[is_open])
        self.counts.late += int(admitted.lost[counted].sum())

    def _gather(self, actions: Actions, windows: Indices) -> Indices:
        """Add actions to open windows, but for retries and those outside, and give their places."""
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
        return actions.places[counts]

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


def _unclaimed(batch: UnitBatch, offered: Mask, admitted: Admitted) -> Actions:
    """Give the outsiders' actions, each under an id that is not shared."""
    ids = batch.events.units.copy()
    ids[admitted.places] = admitted.events.units
    is_unclaimed = offered & (ids != NO_DIGEST)
    is_unclaimed[admitted.places[admitted.known]] = False
    actions = batch.actions.take(is_unclaimed[batch.actions.places])
    return actions._replace(units=ids[actions.places])
