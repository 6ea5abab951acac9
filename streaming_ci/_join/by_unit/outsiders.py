"""The last actions of units that have not been exposed, in case an exposure is on its way."""

from collections import Counter
from typing import NamedTuple

import msgspec
import numpy as np

from ..._base.arrays import Indices, Whole, packed
from ..._base.times import DAWN, SECOND
from .digests import DigestIndex, Digests
from .events import Actions, UnitEvents

OUTSIDERS_ACTIONS, _LEAST_PATIENCE = 10_000, 3600 * SECOND


class SavedOutsiders(msgspec.Struct):
    forgotten_until: int
    times: bytes
    units: bytes
    ids: bytes
    values: bytes
    followers: bytes
    latest: bytes | None = None  # since format 3


NO_OUTSIDERS = SavedOutsiders(DAWN, *[b""] * 5)


class Entrants(NamedTuple):
    """The ids that are new to one experiment, and the places where they are exposed or linked."""

    ids: Digests
    places: Indices


class Sifted(NamedTuple):
    """Each action has the place at which it was found or forgotten."""

    found: list[Actions]  # by each experiment's entrants
    forgotten: Actions
    forgotten_until: Whole  # at each place, the latest time of one that was forgotten by then


class Outsiders:
    """An action is kept until the clock passes its time by the window or an hour, whichever is
    longer, or passes it at all once `OUTSIDERS_ACTIONS` more have come.

    No array is changed in place, so a shallow copy is a whole one.
    """

    def __init__(self, metrics: int, saved: SavedOutsiders) -> None:
        self._forgotten_until = saved.forgotten_until
        # How many outsiders' actions have come after each.
        self._followers = np.frombuffer(saved.followers, "<i8")
        count, latest = len(self._followers), saved.times if saved.latest is None else saved.latest
        self.kept = Actions(
            np.frombuffer(saved.times, "<i8").reshape(count),
            np.frombuffer(latest, "<i8").reshape(count),
            np.frombuffer(saved.units, "<u8").reshape(count),
            np.frombuffer(saved.ids, "<u8").reshape(count),
            np.frombuffer(saved.values, "<f8").reshape(count, metrics),
            np.full(count, -1),
        )

    def __len__(self) -> int:
        return len(self._followers)

    def save(self) -> SavedOutsiders:
        times, latest, units, ids, values, _ = self.kept
        columns = map(packed, (times, units, ids, values, self._followers, latest))
        return SavedOutsiders(self._forgotten_until, *columns)

    def absorb(self, other: "Outsiders") -> None:
        """Of the same stream, so an action that both have is one action."""
        self._forgotten_until = max(self._forgotten_until, other._forgotten_until)
        if other.kept is self.kept or not len(other):
            return
        unmatched, more = Counter(self._rows()), []
        for place, row in enumerate(other._rows()):
            unmatched[row] -= 1
            more += [place] * (unmatched[row] < 0)
        places = np.array(more, np.intp)
        self.kept = self.kept.followed_by(other.kept.take(places))
        self._followers = np.append(self._followers, other._followers[places])

    def take(
        self, events: UnitEvents, new: Actions, entrants: list[Entrants], finders: int, window: int
    ) -> Sifted:
        """An action goes once so many `finders` have found it."""
        actions, never = self.kept.followed_by(new), len(events.clock)
        followers = np.concatenate(
            (self._followers + len(new.times), np.arange(len(new.times))[::-1])
        )
        # The place after the action that makes its followers too many.
        after = np.concatenate(([0], new.places + 1, [never]))
        crowded = after.take(len(new.times) - followers + OUTSIDERS_ACTIONS, mode="clip")
        leaves = np.maximum(crowded, events.passing(actions.latest))
        leaves = np.minimum(leaves, events.passing(actions.latest + max(window, _LEAST_PATIENCE)))
        leaves = np.maximum(leaves, actions.places + 1)

        wanted = DigestIndex(packed(np.unique(np.concatenate([each.ids for each in entrants]))))
        numbers = wanted.find(actions.units)
        near, found, finds = np.flatnonzero(numbers >= 0), [], np.zeros(len(numbers), np.intp)
        numbers, came, gone = numbers[near], actions.places[near], leaves[near]
        for ids, places in entrants:
            entered = np.full(len(wanted), never)
            entered[wanted.find(ids)] = places
            entered = entered[numbers]
            own = (came < entered) & (entered < gone)
            found.append(actions.take(near[own])._replace(places=entered[own]))
            finds[near[own]] += 1

        is_wanted = finds < finders
        forgotten, stays = is_wanted & (leaves < never), is_wanted & (leaves >= never)
        until = np.full(never, self._forgotten_until)
        np.maximum.at(until, leaves[forgotten], actions.latest[forgotten])
        until = np.maximum.accumulate(until)
        self.kept = actions._replace(places=np.full(len(stays), -1)).take(stays)
        self._followers, self._forgotten_until = followers[stays], int(until[-1])
        return Sifted(found, actions._replace(places=leaves).take(forgotten), until)

    def _rows(self) -> list[bytes]:
        table = np.column_stack([column.view(np.int64) for column in self.kept[:-1]])
        return [row.tobytes() for row in table]
