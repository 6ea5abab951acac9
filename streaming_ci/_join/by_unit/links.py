"""A unit's further ids, such as the one that a user gets at login."""

import copy
from typing import NamedTuple, Self

import msgspec
import numpy as np

from ..._base.arrays import Growing, Indices, Mask, Whole, packed
from ..._base.undo import UndoLog
from .digests import NO_DIGEST, PLACEHOLDER_DIGEST, DigestIndex, Digests
from .early_links import Recall
from .events import UnitEvents, is_assignment
from .linking import Linking, Load, Pair
from .sampled_links import SampledLinks, SavedSampledLinks

MAX_LINKS = 40_000_000


class SavedLinks(msgspec.Struct):
    ids: bytes = b""
    owners: bytes = b""
    shared: bytes = b""
    loads: bytes = b""
    sampled: SavedSampledLinks = msgspec.field(default_factory=SavedSampledLinks)


class Linked(NamedTuple):
    """Events that name their units by those units' own ids, and the links that they made."""

    events: UnitEvents
    stranded: Mask  # the events that had only shared ids, and now have none
    lost: Whole  # for each event: how many like it are taken to have missed a forgotten link
    ids: Digests
    places: Indices
    owners: Indices
    merged: Indices  # the unit whose own id it is, or -1
    past_limit: int = 0  # links that there was no room for
    refused: int = 0  # units that were refused their first link
    entangled: int = 0  # users whom the ids that proved to be shared had joined by then


class Links:
    """Keeps the links. An id is linked once, to the number of an exposed unit.

    When two units prove to be one person, the later one's own id is linked to the earlier one.
    An id that joins too many users is shared, as a placeholder is, and then names nobody.
    """

    def __init__(self, units: DigestIndex, saved: SavedLinks) -> None:
        self._units = units
        self._undo: UndoLog | None = None
        self._ids = DigestIndex(saved.ids)
        self._owners = Growing("<u4").load(saved.owners)
        self._shared = DigestIndex(saved.shared)
        # The numbers of each unit's `Load`, up to the last unit that has any.
        self._loads = Growing("u1").load(saved.loads)
        self._sampled = SampledLinks(saved.sampled)
        if (
            len(self._ids) != len(self._owners)
            or (self._owners.values >= len(units)).any()
            or len(self._load_table()) > len(units)
        ):
            raise ValueError("its links do not fit its units")

    def __len__(self) -> int:
        return len(self._ids)

    @property
    def shared_ids(self) -> int:
        """How many ids have proved to be shared."""
        return len(self._shared)

    def draft(self, units: DigestIndex, undo: UndoLog) -> Self:
        """Give a copy that shares its storage, for a draft of the units."""
        draft = copy.copy(self)
        draft._units = units
        draft._undo = undo
        draft._ids = self._ids.draft(undo)
        draft._owners = copy.copy(self._owners)
        draft._shared = self._shared.draft(undo)
        draft._loads = copy.copy(self._loads)
        draft._sampled = self._sampled.draft(undo)
        return draft

    def save(self) -> SavedLinks:
        columns = self._ids.digests, self._owners.values, self._shared.digests, self._loads.values
        ids, owners, shared, loads = map(packed, columns)
        return SavedLinks(ids, owners, shared, loads, self._sampled.save())

    def units_of(self, ids: Digests) -> Indices:
        """Give each one's number, or -1. A shared id keeps the unit that it had."""
        numbers = self._units.find(ids)
        links = self._ids.find(ids) if len(self) else numbers[:0]
        while (linked := links >= 0).any():
            numbers[linked] = self._owners.values[links[linked]]
            links[linked] = self._ids.find(self._units.digests[numbers[linked]])
        return numbers

    def are_shared(self, ids: Digests) -> Mask:
        shared: Mask = ids == PLACEHOLDER_DIGEST
        return shared | (self._shared.find(ids) >= 0) if self.shared_ids else shared

    def take(self, events: UnitEvents, early: Recall, most_units: int, horizon: int) -> Linked:
        """Make the events' links. The caller must then admit the new units, up to `most_units`."""
        if not (len(early.ids) or (events.aliases != NO_DIGEST).any()):
            return self._without_links(events)
        linking = Linking(
            known=len(self._units),
            most_units=most_units,
            horizon=horizon,
            room=MAX_LINKS - len(self),
            shared=self._shared_among(np.concatenate((events.units, events.aliases, early.ids))),
            load_of=self._load_of,
            own_id_of=self._units.digests.item,
            early_links_of=early.links_of,
            early_units=dict(
                zip(early.ids.tolist(), self.units_of(early.ids).tolist(), strict=True)
            ),
        )
        # An event may use the link that the one before it made, so they go one at a time.
        taken = [linking.take(place, pair) for place, pair in enumerate(self._pairs(events))]
        names = np.array(taken, np.uint64)
        stranded = (names == NO_DIGEST) & (events.units != NO_DIGEST)

        ids = np.array([each.id for each in linking.made], np.uint64)
        numbers = [(each.place, each.owner, each.merged) for each in linking.made]
        places, owners, merged = np.array(numbers, np.intp).reshape(-1, 3).T
        self._ids.add(ids)
        self._owners.extend(owners)
        self._shared.add(np.array(linking.newly_shared, np.uint64))
        self._keep_loads(linking.loads)
        counts = linking.past_limit, linking.refused, linking.entangled
        lost = self._sampled.take(events, linking.made)
        return Linked(
            events._replace(units=names), stranded, lost, ids, places, owners, merged, *counts
        )

    def _without_links(self, events: UnitEvents) -> Linked:
        names = events.units.copy()
        if len(self):
            numbers = self.units_of(names)
            names[numbers >= 0] = self._units.digests[numbers[numbers >= 0]]
        stranded = self.are_shared(events.units)
        names[stranded] = NO_DIGEST
        none = np.empty(0, np.intp)
        lost = self._sampled.take(events, [])
        return Linked(events._replace(units=names), stranded, lost, names[:0], none, none, none)

    def _pairs(self, events: UnitEvents) -> list[Pair]:
        both = events.units, events.aliases
        columns = (
            *both,
            *(self.units_of(ids) for ids in both),
            *(self._units.find(ids) >= 0 for ids in both),
            events.exposed,
            is_assignment(events.exposed, events.widths),
        )
        return list(map(Pair, *(column.tolist() for column in columns)))

    def _shared_among(self, ids: Digests) -> set[int]:
        return set(ids[self.are_shared(ids)].tolist())

    def _load_table(self) -> Indices:
        return self._loads.values.reshape(-1, len(Load._fields))

    def _load_of(self, unit: int) -> Load:
        table = self._load_table()
        return Load(*table[unit].tolist()) if unit < len(table) else Load()

    def _keep_loads(self, loads: dict[int, Load]) -> None:
        if not loads:
            return
        units = np.array(list(loads))
        lacking = max(int(units.max()) + 1 - len(self._load_table()), 0)
        self._loads.extend(np.zeros(len(Load._fields) * lacking, np.uint8))
        table = self._load_table()
        if self._undo is not None:
            self._undo.note(table, units)
        table[units] = list(loads.values())
