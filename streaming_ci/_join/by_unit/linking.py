"""The rules by which an event with two ids links them, and by which an id proves to be shared."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ..._base.ids import DOUBTFUL_NUMBERS
from .digests import NO_DIGEST, digests_of

# How many other units may prove to be the same person as one unit.
MAX_MERGED = 10
# How many ids a unit may gain through ids other than its own. Its own id may link any number, as
# an account's does for its users.
MAX_INDIRECT = 50

_NOBODY = int(NO_DIGEST)
_DOUBTFUL = frozenset(digests_of([each.encode() for each in DOUBTFUL_NUMBERS]).tolist())


class Pair(NamedTuple):
    """An event's two ids, and what was known of them before its batch."""

    id: int
    alias: int
    id_unit: int  # the number of the unit that it belongs to, or -1
    alias_unit: int
    id_is_own: bool  # a unit was first exposed under it
    alias_is_own: bool
    exposed: bool
    may_enter: bool


class Load(NamedTuple):
    """What a unit has taken on of what is limited, and whether it has been refused a link."""

    merged: int = 0
    indirect: int = 0
    is_refused: bool = False


class Link(NamedTuple):
    id: int
    place: int
    owner: int
    merged: int  # the unit whose own id it is, or -1
    stands_for: int = 0  # as its `EarlyLink` does


class EarlyLink(NamedTuple):
    """Two ids that came together before one of them was a unit's."""

    id: int
    alias: int
    stands_for: int  # how many links that were crowded out


@dataclass
class Linking:
    """Works out the links of one batch, event by event, with nothing stored yet."""

    known: int  # the units from before the batch
    most_units: int
    horizon: int
    room: int  # for links
    shared: set[int]
    load_of: Callable[[int], Load]
    own_id_of: Callable[[int], int]
    early_links_of: Callable[[int, int], list[EarlyLink]]  # an id's, at a place
    early_units: dict[int, int]  # the units that their ids had before the batch, or -1

    made: list[Link] = field(default_factory=list)
    loads: dict[int, Load] = field(default_factory=dict)  # those that have changed
    newly_shared: list[int] = field(default_factory=list)
    past_limit: int = 0
    refused: int = 0
    entangled: int = 0

    _entrants: list[int] = field(default_factory=list)  # the new units' own ids
    _found: dict[int, int] = field(default_factory=dict)  # the units of the new ids
    _merged_into: dict[int, int] = field(default_factory=dict)
    _newly_known: deque[int] = field(default_factory=deque)  # ids whose early links are due

    def take(self, place: int, pair: Pair) -> int:
        """Take one event, and give the id that it counts under: its unit's own, if it has one.

        The ids are in the order of `usable_ids`, so a doubtful number can only be the alias.
        """
        name = self._take_pair(place, pair)
        while self._newly_known:
            for link in self.early_links_of(self._newly_known.popleft(), place):
                self._take_early(place, link)
        return name

    def _take_early(self, place: int, link: EarlyLink) -> None:
        """Take an early link as if it came now, just after one of its ids became a unit's."""
        units = self.early_units[link.id], self.early_units[link.alias]
        # The new id is known to be its unit's own by being an entrant. The other extends nothing.
        pair = Pair(link.id, link.alias, *units, False, False, exposed=False, may_enter=False)
        made = len(self.made)
        self._take_pair(place, pair)
        if len(self.made) > made and self.made[-1].merged < 0:
            self.made[-1] = self.made[-1]._replace(stands_for=link.stands_for)

    def _take_pair(self, place: int, pair: Pair) -> int:
        id, alias = pair.id, pair.alias
        if id in self.shared or alias in self.shared:
            return self._take_beside_shared(pair)
        one = self._unit_of(id, pair.id_unit)
        if alias in (_NOBODY, id):
            return self._name(self._entered(id, one, pair), id)
        if alias in _DOUBTFUL:
            # Once a unit has been given such a number, what comes under it may be anyone's.
            if self._entered(id, one, pair) < 0:
                return id
            self._share(alias, Load())
            return self._take_beside_shared(pair)
        other = self._unit_of(alias, pair.alias_unit)
        if other < 0:
            one = self._entered(id, one, pair)
        if one == other:
            return self._name(one, id)

        is_merge = one >= 0 and other >= 0
        owner = min(one, other) if is_merge else max(one, other)
        if owner >= self.horizon:  # such a unit changes nothing, so it needs no link
            return self._name(owner, id)
        if len(self.made) >= self.room:
            self.past_limit += 1
            return self._name(owner, id)
        if is_merge:
            return self._merge(place, pair, one, other)
        return self._extend(place, pair, owner, id if one >= 0 else alias)

    def _take_beside_shared(self, pair: Pair) -> int:
        """Take an event as if it had only its other id, if it has one."""
        if pair.id not in self.shared:
            id, unit = pair.id, pair.id_unit
        elif pair.alias not in self.shared:
            id, unit = pair.alias, pair.alias_unit
        else:
            return _NOBODY
        unit = self._entered(id, self._unit_of(id, unit), pair)
        if unit >= 0:
            self._refuse(unit)
        return self._name(unit, id)

    def _extend(self, place: int, pair: Pair, unit: int, known_id: int) -> int:
        """Link an event's new id to the unit of its known one."""
        if known_id == pair.id:
            new_id, is_own = pair.alias, pair.id_is_own
        else:
            new_id, is_own = pair.id, pair.alias_is_own
        if not (is_own or self._is_entrant(known_id)):
            load = self._load(unit)
            if load.indirect < MAX_INDIRECT:
                self.loads[unit] = load._replace(indirect=load.indirect + 1)
            elif pair.exposed:
                self._share(known_id, load)
                return self._take_beside_shared(pair)
            else:  # a server may make up an id for each action, and those are still this unit's
                self._refuse(unit)
                return self._own_id(unit)
        self._found[new_id] = unit
        self._newly_known.append(new_id)
        self.made.append(Link(new_id, place, unit, -1))
        return self._own_id(unit)

    def _merge(self, place: int, pair: Pair, one: int, other: int) -> int:
        """Make two units one person, unless that would be too many."""
        first, second = self._load(one), self._load(other)
        merged = first.merged + second.merged + 1
        if merged > MAX_MERGED:
            if first.merged > second.merged:
                self._share(pair.id, first)
            else:
                self._share(pair.alias, second)
            return self._take_beside_shared(pair)
        owner, later = sorted((one, other))
        indirect = min(first.indirect + second.indirect, MAX_INDIRECT)
        self.loads[owner] = Load(merged, indirect, first.is_refused or second.is_refused)
        self._merged_into[later] = owner
        self.made.append(Link(self._own_id(later), place, owner, later))
        return self._own_id(owner)

    def _share(self, id: int, joined: Load) -> None:
        """Take an id for shared from now on, after all that its unit has `joined`."""
        self.shared.add(id)
        self.newly_shared.append(id)
        self.entangled += joined.merged + joined.indirect

    def _refuse(self, unit: int) -> None:
        """Count a refused link once for each unit, since many records may repeat it."""
        load = self._load(unit)
        if not load.is_refused:
            self.refused += 1
            self.loads[unit] = load._replace(is_refused=True)

    def _entered(self, id: int, unit: int, pair: Pair) -> int:
        """Give an id's unit, which is a new one if this event is its first exposure."""
        number = self.known + len(self._entrants)
        if unit >= 0 or not pair.may_enter or id == _NOBODY or number >= self.most_units:
            return unit
        self._found[id] = number
        self._entrants.append(id)
        self._newly_known.append(id)
        return number

    def _unit_of(self, id: int, before: int) -> int:
        unit = self._found.get(id, before)
        while unit in self._merged_into:
            unit = self._merged_into[unit]
        return unit

    def _is_entrant(self, id: int) -> bool:
        unit = self._found.get(id, -1)
        return unit >= self.known and self._own_id(unit) == id

    def _load(self, unit: int) -> Load:
        return self.loads[unit] if unit in self.loads else self.load_of(unit)

    def _own_id(self, unit: int) -> int:
        return self.own_id_of(unit) if unit < self.known else self._entrants[unit - self.known]

    def _name(self, unit: int, id: int) -> int:
        return id if unit < 0 else self._own_id(unit)
