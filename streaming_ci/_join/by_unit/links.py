"""A unit's further ids, such as the one that a user gets at login."""

import copy
from typing import NamedTuple, Self

import msgspec
import numpy as np

from ..._base.arrays import Growing, Indices, packed
from ..._base.undo import UndoLog
from .digests import NO_DIGEST, DigestIndex, Digests
from .events import UnitEvents, is_assignment

MAX_LINKS = 40_000_000


class SavedLinks(msgspec.Struct):
    ids: bytes = b""
    owners: bytes = b""


class Linked(NamedTuple):
    """Events that name their units by those units' own ids, and the links that they made."""

    events: UnitEvents
    ids: Digests
    places: Indices
    owners: Indices
    merged: Indices  # the unit whose own id it is, or -1
    refused: int = 0  # past the limit


class Links:
    """An id is linked once, to the number of an exposed unit.

    When two units prove to be one person, the later one's own id is linked to the earlier one.
    """

    def __init__(self, units: DigestIndex, saved: SavedLinks) -> None:
        self._units = units
        self._ids, self._owners = DigestIndex(saved.ids), Growing("<u4").load(saved.owners)
        if len(self._ids) != len(self._owners) or (self._owners.values >= len(units)).any():
            raise ValueError("its links do not fit its units")

    def __len__(self) -> int:
        return len(self._ids)

    def draft(self, units: DigestIndex, undo: UndoLog) -> Self:
        """Give a copy that shares its storage, for a draft of the units."""
        draft = copy.copy(self)
        draft._units = units
        draft._ids = self._ids.draft(undo)
        draft._owners = copy.copy(self._owners)
        return draft

    def save(self) -> SavedLinks:
        return SavedLinks(packed(self._ids.digests), packed(self._owners.values))

    def units_of(self, ids: Digests) -> Indices:
        """Each one's number, or -1."""
        numbers = self._units.find(ids)
        links = self._ids.find(ids) if len(self) else numbers[:0]
        while (linked := links >= 0).any():
            numbers[linked] = self._owners.values[links[linked]]
            links[linked] = self._ids.find(self._units.digests[numbers[linked]])
        return numbers

    def take(self, events: UnitEvents, most_units: int, horizon: int) -> Linked:
        """The caller must then admit the new units in order, up to `most_units`."""
        none = np.empty(0, np.intp)
        if not (events.aliases != NO_DIGEST).any():
            numbers = self.units_of(events.units) if len(self) else np.full(len(events.units), -1)
            return Linked(self._renamed(events, numbers, []), events.units[:0], none, none, none)
        # An event may use the link that the one before it made, so they go one at a time.
        numbers, known, room = (
            np.full(len(events.units), -1),
            len(self._units),
            MAX_LINKS - len(self),
        )
        entrants, made, refused = list[int](), list[tuple[int, int, int, int]](), 0
        found, merged, nothing = dict[int, int](), dict[int, int](), int(NO_DIGEST)

        def unit_of(id: int, number: int) -> int:
            number = found.get(id, number)
            while number in merged:
                number = merged[number]
            return number

        columns = events.units, events.aliases, *map(self.units_of, (events.units, events.aliases))
        rows = (each.tolist() for each in (*columns, is_assignment(events.exposed, events.widths)))
        for place, (id, alias, one, other, may_enter) in enumerate(zip(*rows, strict=True)):
            lesser, greater = sorted((unit_of(id, one), unit_of(alias, other)))
            if greater < 0:
                if not may_enter or known + len(entrants) >= most_units:
                    continue
                greater = found[id] = known + len(entrants)
                entrants.append(id)
            numbers[place] = owner = greater if lesser < 0 else lesser
            # A unit past the horizon changes nothing, so it needs no link.
            if alias in (nothing, id) or lesser == greater or owner >= horizon:
                continue
            if len(made) >= room:
                refused += 1
            elif lesser < 0:
                found[new := id if unit_of(id, one) < 0 else alias] = owner
                made.append((new, place, owner, -1))
            else:
                merged[greater] = owner
                own = self._units.digests[greater] if greater < known else entrants[greater - known]
                made.append((int(own), place, owner, greater))
        ids = np.array([each[0] for each in made], np.uint64)
        places, owners, later = np.array([each[1:] for each in made], np.intp).reshape(-1, 3).T
        self._ids.add(ids)
        self._owners.extend(owners)
        return Linked(self._renamed(events, numbers, entrants), ids, places, owners, later, refused)

    def _renamed(self, events: UnitEvents, numbers: Indices, entrants: list[int]) -> UnitEvents:
        units, known = events.units.copy(), len(self._units)
        old, new = (numbers >= 0) & (numbers < known), numbers >= known
        units[old] = self._units.digests[numbers[old]]
        units[new] = np.array(entrants, np.uint64)[numbers[new] - known]
        return events._replace(units=units)
