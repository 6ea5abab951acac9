"""What every experiment needs to know of a batch of events, worked out once."""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Indices, Mask
from ..._base.times import latest_possible
from .digests import NO_DIGEST, PLACEHOLDER_DIGEST
from .events import UnitEvents
from .linking import MAX_INDIRECT
from .no_arm import NO_ARM


class ActionCounts(NamedTuple):
    total: int
    dated: int
    anonymous: int
    unreadable: int
    matched: list[int]  # for each metric
    unnamed: list[int]  # those of the matched that name no unit


class UnitBatch:
    """Follows from the events alone, so sharing it lets no experiment affect another."""

    def __init__(self, events: UnitEvents, metrics: int) -> None:
        self.events = events
        self.latest = latest_possible(events.times, events.dated)
        self.actions = events.actions(metrics)
        self.is_outside = events.exposed.copy()  # a flag's calls for users in no arm
        self.is_outside[events.exposed] = events.arms(np.flatnonzero(events.exposed)) == NO_ARM
        self.is_named = self.actions.units != NO_DIGEST
        self._is_dated = self.actions.latest > self.actions.times
        self._is_unreadable = has_bad_value(self.actions.values)
        self._matches = np.ascontiguousarray(~np.isnan(self.actions.values).T)

        self._paired = np.flatnonzero(~np.isin(events.aliases, (NO_DIGEST, PLACEHOLDER_DIGEST)))
        every_id = np.append(events.units, events.aliases[self._paired])
        self.distinct_ids, numbers = np.unique(every_id, return_inverse=True)
        self._unit_numbers = numbers[: len(events.units)]
        self._alias_numbers = numbers[len(events.units) :]

    def count_actions(self, among: Mask) -> ActionCounts:
        """Count some of the `actions`, by kind."""
        anonymous = among & ~self.is_named
        return ActionCounts(
            total=int(np.count_nonzero(among)),
            dated=int(np.count_nonzero(among & self._is_dated)),
            anonymous=int(np.count_nonzero(anonymous)),
            unreadable=int(np.count_nonzero(among & self._is_unreadable)),
            matched=[int(np.count_nonzero(among & each)) for each in self._matches],
            unnamed=[int(np.count_nonzero(anonymous & each)) for each in self._matches],
        )

    def within_reach(self, among: Mask, is_known: Mask) -> Indices:
        """Give the places of the events whose ids are known, or may come to be in this batch.

        `is_known` is of the `distinct_ids`. Any other event is surely an outsider's.
        """
        reached = is_known.copy()
        reached[self._unit_numbers[among & self.events.exposed]] = True
        pairs = np.array((self._unit_numbers[self._paired], self._alias_numbers))
        pairs = pairs[:, among[self._paired]]
        # No longer chain is followed: a unit's own link, its indirect ones, and one refused.
        for _ in range(MAX_INDIRECT + 2):
            is_linking = reached[pairs[0]] != reached[pairs[1]]
            if not is_linking.any():
                break
            reached[pairs[:, is_linking]] = True
        return np.flatnonzero(among & reached[self._unit_numbers])


def has_bad_value(values: Floats) -> Mask:
    return np.asarray((values == np.inf).any(axis=1))
