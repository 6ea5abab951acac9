"""The last actions of units that have not been exposed, in case an exposure is on its way."""

from typing import NamedTuple

import msgspec
import numpy as np

from .._base.arrays import Indices, Whole, packed
from .._base.times import DAWN, SECOND
from .digests import DigestIndex, Digests
from .unit_events import Actions, UnitEvents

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


class Sifted(NamedTuple):
    """Each action has the place at which it left."""

    found: Actions  # by the entrants
    forgotten: Actions
    forgotten_until: Whole  # for each entrant, the latest time of one that was forgotten by then


class Outsiders:
    """An action is kept until the clock passes its time by the window or an hour, whichever is
    longer, or passes it at all once `OUTSIDERS_ACTIONS` more have come.
    """

    def __init__(self, window: int, metrics: int, saved: SavedOutsiders) -> None:
        self._patience, self._forgotten_until = max(window, _LEAST_PATIENCE), saved.forgotten_until
        # How many outsiders' actions have come after each.
        self._followers = np.frombuffer(saved.followers, "<i8")
        count = len(self._followers)
        self._kept = Actions(
            np.frombuffer(saved.times, "<i8").reshape(count),
            np.frombuffer(saved.times if saved.latest is None else saved.latest, "<i8").reshape(
                count
            ),
            np.frombuffer(saved.units, "<u8").reshape(count),
            np.frombuffer(saved.ids, "<u8").reshape(count),
            np.frombuffer(saved.values, "<f8").reshape(count, metrics),
            np.full(count, -1),
        )

    def __len__(self) -> int:
        return len(self._followers)

    def save(self) -> SavedOutsiders:
        times, latest, units, ids, values, _ = self._kept
        columns = map(packed, (times, units, ids, values, self._followers, latest))
        return SavedOutsiders(self._forgotten_until, *columns)

    def take(self, events: UnitEvents, new: Actions, entrants: Digests, entries: Indices) -> Sifted:
        """`entries` has the place at which each of the `entrants` is exposed or linked."""
        actions, never = self._kept.followed_by(new), len(events.clock)
        followers = np.concatenate(
            (self._followers + len(new.times), np.arange(len(new.times))[::-1])
        )
        # The place after the action that makes its followers too many.
        after = np.concatenate(([0], new.places + 1, [never]))
        crowded = after.take(len(new.times) - followers + OUTSIDERS_ACTIONS, mode="clip")
        leaves = np.maximum(crowded, events.passing(actions.latest))
        leaves = np.minimum(leaves, events.passing(actions.latest + self._patience))
        leaves = np.maximum(leaves, actions.places + 1)

        entered = np.append(entries, never)[DigestIndex(packed(entrants)).find(actions.units)]
        found = entered < leaves
        forgotten = ~found & (leaves < never)
        until = np.full(never, self._forgotten_until)
        np.maximum.at(until, leaves[forgotten], actions.latest[forgotten])
        until = np.maximum.accumulate(until)

        stays = ~found & ~forgotten
        self._kept = actions._replace(places=np.full(len(stays), -1)).take(stays)
        self._followers, self._forgotten_until = followers[stays], int(until[-1])
        left = actions._replace(places=np.minimum(entered, leaves))
        return Sifted(left.take(found), left.take(forgotten), until[entries])
