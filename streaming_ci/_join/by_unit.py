"""The join for units: each counts once, and its window gathers every action until it ends."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from .._base.arrays import Floats, Growing, Indices, Mask, Whole, packed
from .._base.times import DAWN, DAY, SECOND, latest_possible
from .._events import EventChecker
from .._report import Counts, UnitCounts
from .digests import NO_DIGEST, DigestIndex, digests_of, firsts
from .history import History, SavedHistory
from .links import Linked, Links, SavedLinks
from .matching import Release
from .outsiders import NO_OUTSIDERS, OUTSIDERS_ACTIONS, Outsiders, SavedOutsiders
from .rules import MAX_UNITS, JoinRules
from .unit_events import Actions, EventQueue, UnitEvents, encoded, is_assignment
from .windows import NO_WINDOWS, SavedWindows, Windows

_QUEUED = 4096


class _Saved(msgspec.Struct, omit_defaults=True):
    units: bytes
    arms: bytes
    windows: SavedWindows
    outsiders: SavedOutsiders
    closed_until: int
    counts: UnitCounts
    links: SavedLinks = msgspec.field(default_factory=SavedLinks)
    history: SavedHistory | None = None


class UnitMatcher:
    """A `Matcher` whose rules run on batches, to the same result wherever those are cut.

    Events that come singly wait in a queue. Whatever reads the matcher calls `settle` first, and
    so must whatever reads `counts` or the rows that it releases.
    """

    _closed_until: int  # the latest deadline of a closed window

    def __init__(
        self, rules: JoinRules, checker: EventChecker, release: Release, counts: Counts
    ) -> None:
        assert rules.reward_window is not None
        self._window, self._release, self.counts = rules.reward_window, release, counts
        self._metrics = checker.design.measured
        self._horizon = checker.design.horizon
        self._most_units = max(self._horizon, MAX_UNITS)
        self._queue, self._advanced_to = EventQueue(), DAWN
        zeros = {each.name: 0 for each in self._metrics}
        own = UnitCounts(matched=zeros, counted=dict(zeros))
        self._adopt(_Saved(b"", b"", NO_WINDOWS, NO_OUTSIDERS, DAWN, own))

    @property
    def pending(self) -> int:
        self.settle()
        return len(self._windows)

    @property
    def units(self) -> int:
        self.settle()
        return len(self._index)

    @property
    def size(self) -> int:
        waiting = self.pending + len(self._outsiders)
        remembered = self._history.size if self._history else 0
        return waiting + (self.units + len(self._links) + remembered) // 10

    @property
    def backlog(self) -> int:
        return self.pending + max(len(self._outsiders) - OUTSIDERS_ACTIONS, 0)

    def has_pending(self, least: int) -> bool:
        return len(self._windows) + len(self._queue.assigned) >= least and self.pending >= least

    def has_units(self, least: int) -> bool:
        if len(self._index) < least <= len(self._index) + len(self._queue.assigned):
            self.settle()
        return len(self._index) >= least

    def unit_counts(self) -> UnitCounts:
        self.settle()
        return replace(deepcopy(self._counts), waiting=len(self._outsiders), links=len(self._links))

    def knows(self, key: str | None) -> bool:
        if key is None or key in self._queue.assigned:
            return key is not None
        if key in self._queue.paired:
            self.settle()
        return bool(self._links.units_of(digests_of([encoded(key)]))[0] >= 0)

    def pass_over(self, records: int) -> None:
        """Count records that are of no metric's kind."""
        self._counts.ignored += records

    def assign(self, key: str, time: int, assignment: bytes, alias: str | None = None) -> None:
        self._make_room()
        self._queue.add(time, True, False, key, alias or "", "", assignment)

    def reward(
        self,
        key: str,
        time: int,
        reward: bytes,
        id: str | None = None,
        dated: bool = False,
        alias: str | None = None,
    ) -> None:
        """The key is empty if the action names no unit, and the reward if it is only a link."""
        self._make_room()
        self._queue.add(time, False, dated, key, alias or "", id or "", reward)

    def advance(self, time: int) -> None:
        self._queue.advance(time)

    def settle(self) -> None:
        queue, self._queue = self._queue, EventQueue()
        for events in queue.batches():
            if len(events.times) or events.clock[-1] > self._advanced_to:
                self.take(events)

    def take(self, events: UnitEvents) -> None:
        self.settle()
        before, linked = len(self._index), self._links.take(events, self._most_units, self._horizon)
        events = linked.events
        numbers, entries = self._admit(events)
        # The place of the first exposure of each event's unit, which is -1 if that came earlier.
        entered = np.concatenate(([-1], entries)).take(numbers - before + 1, mode="clip")
        known = (numbers >= 0) & (entered < np.arange(len(numbers)))
        self._count_exposures(events, numbers, known, len(entries))
        self._count_links(linked)

        places = np.flatnonzero(~events.exposed & (events.widths > 0))
        values = events.rows(places, len(self._metrics))
        times, dated = events.times[places], events.dated[places]
        latest = latest_possible(times, dated)
        actions = Actions(times, latest, events.units[places], events.ids[places], values, places)
        self.counts.dated += int(dated.sum())
        self._count_actions(actions)
        # An id that is linked finds its earlier actions, as one that is exposed does.
        is_new = linked.merged < 0
        ids = np.append(events.units[entries], linked.ids[is_new])
        met = np.append(entries, linked.places[is_new])
        outside = actions.take(~known[places] & (actions.units != NO_DIGEST))
        found, _, forgotten_until = sifted = self._outsiders.take(events, outside, ids, met)
        # Their first actions may be among the forgotten.
        self.counts.late += int((events.times[entries] <= forgotten_until[: len(entries)]).sum())
        if self._history is not None:
            times = events.times
            recalled = self._history.take(outside.places, sifted.forgotten, ids, met, times[met])
            self._windows.end_with(self._histories(times, found, recalled, met)[entries])

        own = found._replace(units=events.units[found.places])
        own = own.followed_by(actions.take(known[places]))
        if len(found.places):
            own = own.take(np.argsort(own.places, kind="stable"))
        due = self._windows.due(int(events.clock[-1]))
        self._credit(events, own, numbers[own.places], entries, due)
        self._closed_until = int(due.max(initial=self._closed_until))
        self._advanced_to = DAWN  # if `release` raises, the windows must be tried again
        self._windows.close(len(due), self._release)
        self._advanced_to = int(events.clock[-1])

    def save(self) -> _Saved:
        self.settle()
        return _Saved(
            packed(self._index.digests),
            packed(self._arms.values),
            self._windows.save(),
            self._outsiders.save(),
            self._closed_until,
            self._counts,
            self._links.save(),
            self._history.save() if self._history else None,
        )

    def load(self, saved: Any) -> None:
        self._adopt(msgspec.convert(saved, _Saved))

    def _adopt(self, saved: _Saved) -> None:
        self._index, self._arms = DigestIndex(saved.units), Growing("<u2").load(saved.arms)
        self._links = Links(self._index, saved.links)
        self._windows = Windows(self._metrics, saved.windows)
        self._outsiders = Outsiders(self._window, len(self._metrics), saved.outsiders)
        self._history = None
        if any(each.history for each in self._metrics):
            self._history = History(self._metrics, saved.history or SavedHistory())
        self._closed_until, self._counts = saved.closed_until, saved.counts
        if not len(self._windows) <= len(self._arms) == len(self._index):
            raise ValueError("its units and their arms differ in number")
        names = {each.name for each in self._metrics}
        if not names == set(self._counts.matched) == set(self._counts.counted):
            raise ValueError("its counts are of other metrics")
        self._counts.unnamed = dict.fromkeys(self._counts.matched, 0) | self._counts.unnamed

    def _make_room(self) -> None:
        if len(self._queue) >= _QUEUED:
            self.settle()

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
        self._windows.open(
            events.times[entries] + self._window, events.widths[entries], assignments
        )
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

    def _count_actions(self, actions: Actions) -> None:
        """Each is ignored, and a bad value excused, until `_credit` finds otherwise."""
        self._tally(self._counts.matched, ~np.isnan(actions.values))
        self._counts.ignored += len(actions.times)
        self._counts.excused += _unreadable(actions.values)
        unnamed = actions.values[actions.units == NO_DIGEST]
        self._counts.anonymous += len(unnamed)
        self._tally(self._counts.unnamed, ~np.isnan(unnamed))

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
        counted = ~retries & (actions.times <= ends) & (actions.latest >= ends - self._window)
        own = self._in_own_windows(actions, ends - self._window)
        counted &= ~np.isnan(own).all(axis=1)
        values = own[counted]
        self._windows.gather(values, windows[counted])

        self.counts.late += late
        self.counts.duplicate += int(retries.sum())
        self._counts.actions += len(values)
        self._counts.ignored -= late + int(retries.sum()) + len(values)
        self._counts.excused -= _unreadable(values)
        self._tally(self._counts.counted, values < np.inf)

    def _in_own_windows(self, actions: Actions, exposures: Whole) -> Floats:
        """Their values, with NaN outside a metric's window. A date has an age in whole days."""
        values, ages = actions.values.copy(), actions.latest - exposures
        ages -= ages % DAY * (actions.latest > actions.times)
        for column, metric in zip(values.T, self._metrics, strict=True):
            if isinstance(metric.window, tuple):
                start, end = (round(each * SECOND) for each in metric.window)
                column[(ages < start) | (ages >= end)] = np.nan
            elif metric.window is not None:
                column[ages > round(metric.window * SECOND)] = np.nan
        return values

    def _tally(self, counts: dict[str, int], which: Mask) -> None:
        for metric, count in zip(self._metrics, which.sum(axis=0).tolist(), strict=True):
            counts[metric.name] += count


def _unreadable(values: Floats) -> int:
    return int((values == np.inf).any(axis=1).sum())
