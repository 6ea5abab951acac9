"""The last links between ids that are no unit's, in case an exposure is on its way."""

from collections import defaultdict
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np

from ..._base.arrays import Indices, Mask, Whole, packed
from .batch import UnitBatch
from .digests import Digests, are_among, firsts
from .linking import MAX_INDIRECT, EarlyLink

# A link is sure to be kept until so many others have come after it.
OUTSIDERS_LINKS = 10_000
# Its digest puts a link in one of so many lots, which are crowded out one after another.
_LOT_BITS = 10
_LOTS = 1 << _LOT_BITS


class SavedEarlyLinks(msgspec.Struct):
    ids: bytes = b""
    aliases: bytes = b""
    times: bytes = b""
    serials: bytes = b""
    last_pairs: bytes = b""
    exposed_pair: bytes = b""
    arrived: int = 0


class LinkRows(NamedTuple):
    """Links in the order that they came."""

    ids: Digests
    aliases: Digests
    times: Whole
    serials: Whole  # how many links had arrived by then, with this one
    places: Indices  # -1 for one from before this batch

    @property
    def pairs(self) -> Digests:
        """A digest of each one's two ids, in whichever order."""
        return self.ids + self.aliases

    def take(self, which: Indices | Mask) -> Self:
        columns: list[Any] = [column[which] for column in self]
        return type(self)(*columns)

    def followed_by(self, others: Self) -> Self:
        return type(self)(*(np.concatenate(pair) for pair in zip(self, others, strict=True)))


class Moments(NamedTuple):
    """Some events of a batch, and what decides which links are still kept at each."""

    places: Indices
    times: Whole  # its own, or the clock's if that is later
    arrived: Whole


class EarlyLinks:
    """Keeps one experiment's links for a while, until both their ids are units'.

    A link is kept as long as an outsider's action is. Once `OUTSIDERS_LINKS` more have come it may
    be crowded out: after n times as many, one link in n is left, and stands for the others. So
    memory holds at most about nine times that number. A repeat renews its link, and crowds out
    nothing.

    No array is changed in place, so a shallow copy is a whole one.
    """

    def __init__(self, patience: int, saved: SavedEarlyLinks) -> None:
        self.patience = patience
        self._arrived = saved.arrived
        self._last_pairs: Digests = np.frombuffer(saved.last_pairs, "<u8")
        self._exposed_pair: Digests = np.frombuffer(saved.exposed_pair, "<u8")  # one, or none yet
        ids = np.frombuffer(saved.ids, "<u8")
        self._kept = LinkRows(
            ids,
            np.frombuffer(saved.aliases, "<u8"),
            np.frombuffer(saved.times, "<i8"),
            np.frombuffer(saved.serials, "<i8"),
            np.full(len(ids), -1),
        )
        if any(len(column) != len(ids) for column in self._kept):
            raise ValueError("the columns of its outsiders' links do not fit together")

    def __len__(self) -> int:
        return len(self._kept.ids)

    def save(self) -> SavedEarlyLinks:
        kept = self._kept
        return SavedEarlyLinks(
            ids=packed(kept.ids),
            aliases=packed(kept.aliases),
            times=packed(kept.times),
            serials=packed(kept.serials),
            last_pairs=packed(self._last_pairs),
            exposed_pair=packed(self._exposed_pair),
            arrived=self._arrived,
        )

    def has(self, id: np.uint64) -> bool:
        return bool((self._kept.ids == id).any() or (self._kept.aliases == id).any())

    def add(self, batch: UnitBatch, offered: Mask) -> Whole:
        """Add a batch's links, and give how many have arrived by each of its events."""
        is_counted = np.zeros(len(offered), np.bool_)
        places = batch.paired[offered[batch.paired]]
        if not len(places):
            return np.full(len(offered), self._arrived)
        ids, aliases = batch.events.units[places], batch.events.aliases[places]
        is_counted[places] = self._count(ids + aliases, batch.events.exposed[places])
        arrived: Whole = self._arrived + np.cumsum(is_counted)
        new = LinkRows(ids, aliases, batch.latest[places], arrived[places], places)
        self._kept = self._kept.followed_by(new)
        self._arrived = int(arrived[-1])
        return arrived

    def _count(self, pairs: Digests, exposed: Mask) -> Mask:
        """Note the next links, and mark those that crowd out others.

        The latest exposure's is not even noted. On a worker its record comes a second time, as a
        link for all the experiments, and that must not make the result differ from a file's.
        """
        of_exposures = np.append(self._exposed_pair, pairs[exposed])
        latest = len(self._exposed_pair) + np.cumsum(exposed) - 1
        is_noted = latest < 0
        is_noted[~is_noted] = pairs[~is_noted] != of_exposures[latest[~is_noted]]
        self._exposed_pair = of_exposures[-1:].copy()
        is_counted = is_noted.copy()
        if is_noted.any():
            recent = np.append(self._last_pairs, pairs[is_noted])
            is_counted[is_noted] = ~_are_repeats(recent, int(is_noted.sum()))
            self._last_pairs = recent[-OUTSIDERS_LINKS:].copy()
        return is_counted

    def within_reach(self, ids: Digests) -> tuple[Indices, LinkRows]:
        """Give the links to which a chain leads from some ids, and their positions."""
        kept = self._kept
        if not len(self):
            return kept.places, kept
        is_reached = np.zeros(len(self), np.bool_)
        # No longer chain is followed: a unit's own link, its indirect ones, and one refused.
        for _ in range(MAX_INDIRECT + 2):
            by_id = are_among(kept.ids, ids) & ~is_reached
            by_alias = are_among(kept.aliases, ids) & ~is_reached
            is_reached |= by_id | by_alias
            ids = np.append(kept.aliases[by_id & ~by_alias], kept.ids[by_alias & ~by_id])
            if not len(ids):
                break
        positions = np.flatnonzero(is_reached)
        return positions, kept.take(positions)

    def forget(self, spent: Indices, clock: int) -> None:
        """End a batch. Forget the links that are `spent`, renewed, too old or crowded out."""
        kept = self._kept
        if not len(self):
            return
        pairs = kept.pairs
        stays = kept.times + self.patience >= clock
        stays &= self._arrived - kept.serials < _lifetimes(pairs)
        stays[spent] = False
        is_new = kept.places >= 0
        if not is_new.any() and stays.all():
            return
        is_latest = ~are_among(pairs, pairs[is_new])
        is_latest[len(self) - 1 - firsts(pairs[is_new][::-1])] = True
        kept = kept.take(stays & is_latest)
        self._kept = kept._replace(places=np.full(len(kept.ids), -1))


class Recall:
    """Finds the links that are kept for an id, as they stand at any event of one batch."""

    def __init__(self, rows: LinkRows, patience: int, moments: Moments) -> None:
        self.ids = np.append(rows.ids, rows.aliases)
        self._moments = moments
        self._rows_of: dict[int, list[_Row]] = defaultdict(list)
        if not len(self.ids):
            return
        pairs = rows.pairs
        columns = *rows, rows.times + patience, pairs, _lifetimes(pairs)
        for row in map(_Row, *(column.tolist() for column in columns)):
            self._rows_of[row.id].append(row)
            self._rows_of[row.alias].append(row)

    def links_of(self, id: int, event: int) -> list[EarlyLink]:
        """List those from before one of the `moments`, the latest first."""
        if id not in self._rows_of:
            return []
        place, time, arrived = (column.item(event) for column in self._moments)
        latest: dict[int, _Row] = {}
        for row in reversed(self._rows_of[id]):
            if row.place <= place:
                latest.setdefault(row.pair, row)
        links = []
        for row in latest.values():
            age = arrived - row.serial
            if row.place < place and time <= row.until and age < row.lifetime:
                links.append(EarlyLink(row.id, row.alias, _stands_for(row.pair, age)))
        return links


class _Row(NamedTuple):
    id: int
    alias: int
    time: int
    serial: int
    place: int
    until: int
    pair: int
    lifetime: int


def _lifetimes(pairs: Digests) -> Whole:
    """Give how many further links crowd out each."""
    lots = (pairs >> np.uint64(64 - _LOT_BITS)).astype(np.int64)
    lifetimes: Whole = OUTSIDERS_LINKS * _LOTS // (lots + 1)
    return lifetimes


def _stands_for(pair: int, age: int) -> int:
    """Give how many links of its age were crowded out for each that is left.

    The low bits of its digest round that up or down, so that it is right on average.
    """
    lots_left = min(OUTSIDERS_LINKS * _LOTS // (age + 1), _LOTS)
    return (_LOTS - lots_left + pair % lots_left) // lots_left


def _are_repeats(pairs: Digests, count: int) -> Mask:
    """Mark those of the last `count` that follow the same pair within `OUTSIDERS_LINKS` places."""
    suspects = np.flatnonzero(are_among(pairs, pairs[-count:]))
    by_pair = suspects[np.argsort(pairs[suspects], kind="stable")]
    earlier, later = by_pair[:-1], by_pair[1:]
    is_repeat = np.zeros(len(pairs), np.bool_)
    is_repeat[later] = (pairs[earlier] == pairs[later]) & (later - earlier <= OUTSIDERS_LINKS)
    return is_repeat[-count:]
