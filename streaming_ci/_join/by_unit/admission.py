"""Who is in one experiment: its units, their arms and their further ids."""

from copy import copy
from itertools import zip_longest
from typing import NamedTuple, Self

import numpy as np

from ..._base.arrays import Growing, Indices, Mask, Whole, packed
from ..._base.undo import UndoLog
from ..._decision import UnitCounts
from ..rules import MAX_UNITS
from .batch import UnitBatch
from .digests import NO_DIGEST, DigestIndex, Digests, firsts
from .early_links import EarlyLinks, LinkRows, Moments, Recall
from .events import UnitEvents, is_assignment
from .links import Linked, Links, SavedLinks
from .no_arm import NO_ARM
from .outsiders import Entrants


class Admitted(NamedTuple):
    """Some events of a batch, which now name their units by those units' first ids."""

    events: UnitEvents
    places: Indices  # in the whole batch
    numbers: Indices  # of their units, or -1
    known: Mask  # the unit had been exposed by then
    entries: Indices  # the first exposures, among these events
    entrants: Entrants  # the ids of those, and then the linked ones, by places in the whole batch
    stranded: Mask  # had only placeholders or shared ids
    lost: Whole  # how many events like each are taken to have missed a forgotten link
    turned_away: int  # new units that there was no room for


class Admission:
    """Numbers units in the order of their first exposures, and knows them again by any id."""

    def __init__(
        self, horizon: int, units: bytes, arms: bytes, links: SavedLinks, early_links: EarlyLinks
    ) -> None:
        self._horizon = horizon
        self._most_units = max(horizon, MAX_UNITS)  # more would only take memory
        self._index = DigestIndex(units)
        self._arms = Growing("<u2").load(arms)
        self.links = Links(self._index, links)
        self.early_links = early_links
        if len(self._arms) != len(self._index):
            raise ValueError("its units and their arms differ in number")

    def __len__(self) -> int:
        return len(self._index)

    def knows(self, ids: Digests) -> Mask:
        """Mark the ids that name a unit."""
        known: Mask = self.links.units_of(ids) >= 0
        if self.links.shared_ids and known.any():
            known &= ~self.links.are_shared(ids)
        return known

    def draft(self, undo: UndoLog) -> Self:
        """Give a copy that shares its storage, and notes what it overwrites there."""
        draft = copy(self)
        draft._index = self._index.draft(undo)
        draft._arms = copy(self._arms)
        draft.links = self.links.draft(draft._index, undo)
        draft.early_links = copy(self.early_links)
        return draft

    def save(self) -> tuple[bytes, bytes, SavedLinks]:
        return packed(self._index.digests), packed(self._arms.values), self.links.save()

    def take(self, batch: UnitBatch, offered: Mask, counts: UnitCounts) -> Admitted:
        """Make the links and the new units of the `offered` events, and add to the `counts`."""
        arrived = self.early_links.add(batch, offered)
        ids = batch.distinct_ids
        is_near = (self.links.units_of(ids) >= 0) | self.links.are_shared(ids)
        is_near |= batch.exposed_ids(offered)
        positions, near = self.early_links.within_reach(ids[is_near])
        # Any other event is surely an outsider's.
        places = batch.places_of(offered, is_near, np.append(near.ids, near.aliases))
        events = batch.events.take(places)
        moments = Moments(places, np.maximum(events.times, events.clock[:-1]), arrived[places])
        early = Recall(near.take(~self._are_spent(near)), self.early_links.patience, moments)

        units_before = len(self)
        linked = self.links.take(events, early, self._most_units, self._horizon)
        events = linked.events
        numbers, entries = self._add_units(events)
        self.early_links.forget(positions[self._are_spent(near)], int(events.clock[-1]))
        # The place of the first exposure of each event's unit, which is -1 if that came earlier.
        entered = np.concatenate(([-1], entries)).take(numbers - units_before + 1, mode="clip")
        known = (numbers >= 0) & (entered < np.arange(len(numbers)))

        logged = self._count_exposures(events, numbers, known, counts)
        counts.exposed_by_arm = _with_arms(counts.exposed_by_arm, self._arms.values[units_before:])
        self._count_links(linked, known, counts)
        # An id that is linked finds its earlier actions, as one that is exposed does.
        is_new = linked.merged < 0
        entrants = Entrants(
            np.append(events.units[entries], linked.ids[is_new]),
            places[np.append(entries, linked.places[is_new])],
        )
        turned_away = logged - len(entries)
        return Admitted(
            events,
            places,
            numbers,
            known,
            entries,
            entrants,
            linked.stranded,
            linked.lost,
            turned_away,
        )

    def _are_spent(self, links: LinkRows) -> Mask:
        """Mark the early links whose ids are both units' already."""
        if not len(links.ids):
            return np.zeros(0, np.bool_)
        is_known = self.links.units_of(np.append(links.ids, links.aliases)) >= 0
        return is_known[: len(links.ids)] & is_known[len(links.ids) :]

    def _add_units(self, events: UnitEvents) -> tuple[Indices, Indices]:
        """Give the number of each event's unit, or -1, and the places of the first exposures."""
        numbers = self._index.find(events.units)
        may_enter = is_assignment(events.exposed, events.widths) & (events.units != NO_DIGEST)
        new = np.flatnonzero((numbers < 0) & may_enter)
        room = max(self._most_units - len(self._index), 0)
        entries = new[firsts(events.units[new])][:room]
        self._index.add(events.units[entries])
        self._arms.extend(events.arms(entries))
        numbers[numbers < 0] = self._index.find(events.units[numbers < 0])
        return numbers, entries

    def _count_exposures(
        self, events: UnitEvents, numbers: Indices, known: Mask, counts: UnitCounts
    ) -> int:
        """Count the exposures that make no unit, and give the number of those that may."""
        again = np.flatnonzero(events.exposed & known)
        counts.returning += len(again)
        counts.crossover += int((events.arms(again) != self._arms.values[numbers[again]]).sum())

        is_unnamed = events.exposed & (events.units == NO_DIGEST)
        arms = events.arms(np.flatnonzero(is_unnamed))
        unnamed = arms[arms != NO_ARM]
        counts.unnamed_exposures += len(unnamed)
        counts.unnamed_by_arm = _with_arms(counts.unnamed_by_arm, unnamed)

        is_new = events.exposed & ~known & ~is_unnamed
        logged = int(is_assignment(is_new, events.widths).sum())
        counts.unlogged += int(is_new.sum()) - logged
        return logged

    def _count_links(self, linked: Linked, known: Mask, counts: UnitCounts) -> None:
        merges = linked.merged >= 0
        arms = self._arms.values[linked.merged[merges]]
        crossed = arms != self._arms.values[linked.owners[merges]]
        # A later exposure that merges two units has been counted by its own arm.
        crossed &= ~(linked.events.exposed & known)[linked.places[merges]]
        counts.crossover += int(crossed.sum())
        counts.merged += len(arms)
        counts.merged_by_arm = _with_arms(counts.merged_by_arm, arms)
        counts.unlinked += linked.past_limit
        counts.refused_links += linked.refused
        counts.entangled += linked.entangled


def _with_arms(counts: list[int], arms: Indices) -> list[int]:
    """Add one to an arm's count for each time that it comes."""
    if not len(arms):
        return counts
    more = np.bincount(arms).tolist()
    return [count + added for count, added in zip_longest(counts, more, fillvalue=0)]
