"""The last actions of ids that are no unit's, in case an exposure or a link is on its way."""

from typing import NamedTuple

import msgspec
import numpy as np

from ..._base.arrays import Indices, Mask, Whole, packed
from ..._base.times import DAWN, SECOND
from .digests import Digests, buckets_of, positions_among
from .events import Actions, UnitEvents

OUTSIDERS_ACTIONS = 10_000
# An id is busy while it has so many of the last `OUTSIDERS_ACTIONS`, as a bot does.
BUSY_ACTIONS = 100
_LEAST_PATIENCE = 3600 * SECOND


class SavedOutsiders(msgspec.Struct):
    forgotten_until: int
    times: bytes
    units: bytes
    ids: bytes
    values: bytes
    followers: bytes
    latest: bytes
    busy: bytes
    last_ids: bytes


NO_OUTSIDERS = SavedOutsiders(DAWN, *[b""] * 8)


class Entrants(NamedTuple):
    """The ids that are new to an experiment, and the places where they are exposed or linked."""

    ids: Digests
    places: Indices


class Sifted(NamedTuple):
    """What became of the kept actions in a batch. Each has the place at which it left."""

    found: Actions  # by the entrants
    forgotten: Actions
    crowded_out: Mask  # those of the forgotten that had to make room
    forgotten_until: Whole  # at each place: an exposure up to this time may have lost actions


def patience_for(window: int) -> int:
    """Give the longest that an outsider's action or link is kept."""
    return max(window, _LEAST_PATIENCE)


class Outsiders:
    """Keeps one experiment's unclaimed actions for a while.

    An action is kept until the clock passes its time by the window or an hour, whichever is longer.
    It is crowded out sooner, once the clock has passed it at all and `OUTSIDERS_ACTIONS` more have
    come. Those of busy ids are counted apart, so a bot crowds out only its own and other bots'.

    No array is changed in place, so a shallow copy is a whole one.
    """

    def __init__(self, metrics: int, window: int, saved: SavedOutsiders) -> None:
        self._window = window
        self.patience = patience_for(window)
        self._forgotten_until = saved.forgotten_until
        # How many have come after each: of busy ids if its own was busy, and else of the others.
        self._followers = np.frombuffer(saved.followers, "<i8")
        count = len(self._followers)
        self.kept = Actions(
            np.frombuffer(saved.times, "<i8").reshape(count),
            np.frombuffer(saved.latest, "<i8").reshape(count),
            np.frombuffer(saved.units, "<u8").reshape(count),
            np.frombuffer(saved.ids, "<u8").reshape(count),
            np.frombuffer(saved.values, "<f8").reshape(count, metrics),
            np.full(count, -1),
        )
        self._is_busy: Mask = np.frombuffer(saved.busy, np.bool_).reshape(count)
        self._last_ids: Digests = np.frombuffer(saved.last_ids, "<u8")[-OUTSIDERS_ACTIONS:]
        if count and not len(self._last_ids):
            raise ValueError("the columns of its outsiders do not fit together")

    def __len__(self) -> int:
        return len(self._followers)

    @property
    def overflow(self) -> int:
        """How many are past the limit, and stay only because the clock has not passed them."""
        return int(np.count_nonzero(self._followers >= OUTSIDERS_ACTIONS))

    def save(self) -> SavedOutsiders:
        return SavedOutsiders(
            forgotten_until=self._forgotten_until,
            times=packed(self.kept.times),
            units=packed(self.kept.units),
            ids=packed(self.kept.ids),
            values=packed(self.kept.values),
            followers=packed(self._followers),
            latest=packed(self.kept.latest),
            busy=packed(self._is_busy),
            last_ids=packed(self._last_ids),
        )

    def take(self, events: UnitEvents, new: Actions, entrants: Entrants) -> Sifted:
        """Add the `new` actions of a batch, give the entrants theirs, and forget what is due."""
        never = len(events.clock)
        actions = self.kept.followed_by(new)
        recent_ids = np.append(self._last_ids, new.units)
        is_busy = np.append(self._is_busy, _of_busy_ids(recent_ids)[len(self._last_ids) :])
        followers, crowded = self._crowding(is_busy, new.places, never)

        too_old = events.passing(actions.latest + self.patience)
        leaves = np.minimum(np.maximum(crowded, events.passing(actions.latest)), too_old)
        leaves = np.maximum(leaves, actions.places + 1)
        claimed = _entry_places(actions.units, entrants, never)
        is_found = (actions.places < claimed) & (claimed < leaves)
        stays = ~is_found & (leaves >= never)
        gone = np.flatnonzero(~is_found & ~stays)
        forgotten = actions._replace(places=leaves).take(gone)
        crowded_out = crowded[gone] <= forgotten.places

        # A bot's actions cast no doubt on others' exposures for as long as they leave traces.
        doubted = forgotten.latest - np.where(crowded_out & is_busy[gone], self._window, 0)
        forgotten_until = np.full(never, self._forgotten_until)
        np.maximum.at(forgotten_until, forgotten.places, doubted)
        forgotten_until = np.maximum.accumulate(forgotten_until)

        self.kept = actions._replace(places=np.full(len(stays), -1)).take(stays)
        self._followers = followers[stays]
        self._is_busy = is_busy[stays]
        self._last_ids = recent_ids[-OUTSIDERS_ACTIONS:].copy()
        self._forgotten_until = int(forgotten_until[-1])
        found = actions._replace(places=claimed).take(is_found)
        return Sifted(found, forgotten, crowded_out, forgotten_until)

    def _crowding(self, is_busy: Mask, arrivals: Indices, never: int) -> tuple[Whole, Indices]:
        """Give each action's followers, and the place after the one that makes them too many."""
        followers = np.empty(len(is_busy), np.int64)
        crowded = np.empty(len(is_busy), np.intp)
        for alike in (is_busy, ~is_busy):
            places = arrivals[alike[len(self) :]]
            of_kept = self._followers[alike[: len(self)]] + len(places)
            counted = np.concatenate((of_kept, np.arange(len(places))[::-1]))
            after = np.concatenate(([0], places + 1, [never]))
            followers[alike] = counted
            crowded[alike] = after.take(len(places) - counted + OUTSIDERS_ACTIONS, mode="clip")
        return followers, crowded


def _of_busy_ids(ids: Digests) -> Mask:
    """Mark each that follows `BUSY_ACTIONS` of the same id within `OUTSIDERS_ACTIONS` places."""
    is_busy = np.zeros(len(ids), np.bool_)
    # Only the ids in a full bucket can be busy, so most need no sorting.
    buckets = buckets_of(ids)
    suspects = np.flatnonzero(np.bincount(buckets)[buckets] > BUSY_ACTIONS)
    by_id = suspects[np.argsort(ids[suspects], kind="stable")]
    earlier, later = by_id[:-BUSY_ACTIONS], by_id[BUSY_ACTIONS:]
    is_busy[later] = (ids[earlier] == ids[later]) & (later - earlier <= OUTSIDERS_ACTIONS)
    return is_busy


def _entry_places(ids: Digests, entrants: Entrants, never: int) -> Indices:
    """Give the place at which each id enters the experiment, or `never`."""
    return np.append(entrants.places, never)[positions_among(ids, entrants.ids)]
