"""Whose the forgotten actions were, so that those that are claimed later count as lost."""

from typing import NamedTuple

import msgspec
import numpy as np

from ..._base.arrays import Indices, Whole, packed
from .digests import DigestIndex, Digests

# The traces are pruned each time that so many more have come, and then number at most the first.
MAX_TRACES = 100_000
PRUNE_EVERY = 10_000

_MIX = np.uint64(0x9E3779B97F4A7C15)


class SavedTraces(msgspec.Struct):
    ids: bytes = b""
    times: bytes = b""
    weights: bytes = b""
    arrived: int = 0


class Claims(NamedTuple):
    """Distinct ids that become units' ids at some places, and when those units' windows began."""

    ids: Digests
    places: Indices
    since: Whole


class Traces:
    """Remembers the id and the time of each action that was crowded out, for one window.

    Most outsiders never enter the experiment, so forgetting their actions loses nothing. A trace
    tells the few that do from the rest. Past `MAX_TRACES` an id has one trace for all its actions,
    and if that is not enough, a sample of the ids stands for all. A count is then an estimate, but
    it is still 0 wherever nothing was lost. A trace's weight is how many actions it stands for.

    No array is changed in place, so a shallow copy is a whole one.
    """

    def __init__(self, window: int, saved: SavedTraces) -> None:
        self._window = window
        self._ids: Digests = np.frombuffer(saved.ids, "<u8")
        self._times: Whole = np.frombuffer(saved.times, "<i8")
        self._weights: Whole = np.frombuffer(saved.weights, "<i8")
        self._arrived = saved.arrived
        if not len(self._ids) == len(self._times) == len(self._weights):
            raise ValueError("the columns of its forgotten actions do not fit together")

    def __len__(self) -> int:
        return len(self._ids)

    def save(self) -> SavedTraces:
        columns = packed(self._ids), packed(self._times), packed(self._weights)
        return SavedTraces(*columns, self._arrived)

    def take(self, ids: Digests, times: Whole, places: Indices, claims: Claims) -> Whole:
        """Add the actions that were crowded out at some places, and give each claim's losses."""
        # In this order, the prunings fall between the same actions wherever a batch is cut.
        order = np.lexsort((times, places))
        lost = np.zeros(len(claims.ids), np.int64)
        is_open = np.ones(len(claims.ids), np.bool_)
        start = 0
        for end in range(PRUNE_EVERY - self._arrived % PRUNE_EVERY, len(order) + 1, PRUNE_EVERY):
            self._add(ids[order[start:end]], times[order[start:end]])
            due = is_open & (claims.places < places[order[end - 1]])
            lost[due] = self._count(claims.ids[due], claims.since[due])
            is_open &= ~due
            self._prune()
            start = end
        self._add(ids[order[start:]], times[order[start:]])
        lost[is_open] = self._count(claims.ids[is_open], claims.since[is_open])
        return lost

    def _add(self, ids: Digests, times: Whole) -> None:
        if len(ids):
            self._ids = np.append(self._ids, ids)
            self._times = np.append(self._times, times)
            self._weights = np.append(self._weights, np.ones(len(ids), np.int64))
            self._arrived += len(ids)

    def _count(self, ids: Digests, since: Whole) -> Whole:
        """Give the number of each id's actions from its time on."""
        counts = np.zeros(len(ids), np.int64)
        if not len(ids):
            return counts
        recent = np.flatnonzero(self._times >= since.min())
        if not len(recent):
            return counts
        numbers = DigestIndex(packed(ids)).find(self._ids[recent])
        is_lost = (numbers >= 0) & (self._times[recent] >= since[numbers])
        np.add.at(counts, numbers[is_lost], self._weights[recent[is_lost]])
        return counts

    def _prune(self) -> None:
        # The clock has passed the last trace, and so every window that holds these has ended.
        self._keep(np.flatnonzero(self._times >= self._times[-1] - self._window))
        if len(self) > MAX_TRACES:
            self._merge_by_id()
            self._sample(MAX_TRACES * 3 // 4)

    def _keep(self, which: Indices) -> None:
        self._ids = self._ids[which]
        self._times = self._times[which]
        self._weights = self._weights[which]

    def _merge_by_id(self) -> None:
        self._keep(np.argsort(self._ids))
        firsts = np.flatnonzero(np.append(True, self._ids[1:] != self._ids[:-1]))
        self._ids = self._ids[firsts]
        self._times = np.maximum.reduceat(self._times, firsts)
        self._weights = np.add.reduceat(self._weights, firsts)

    def _sample(self, most: int) -> None:
        """Thin the traces by threshold sampling, which leaves each one's expected weight as it is.

        One below the threshold stays with a chance of its weight over that, and then weighs that.
        """
        mixed = (self._ids ^ np.uint64(self._arrived * int(_MIX) % 2**64)) * _MIX
        mixed = (mixed ^ (mixed >> np.uint64(32))) * _MIX
        draws = (mixed >> np.uint64(11)) / 2.0**53 + 2.0**-54
        threshold = 1
        while np.count_nonzero(stays := draws * threshold <= self._weights) > most:
            threshold += max(threshold // 4, 1)
        self._weights = np.maximum(self._weights, threshold)
        self._keep(np.flatnonzero(stays))
