"""What every experiment needs to know of a batch of events, worked out once."""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Indices, Mask
from ..._base.times import latest_possible
from .digests import NO_DIGEST, PLACEHOLDER_DIGEST, Digests, are_among
from .events import UnitEvents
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

        # The places of the events that may link two ids.
        self.paired = np.flatnonzero(~np.isin(events.aliases, (NO_DIGEST, PLACEHOLDER_DIGEST)))
        every_id = np.append(events.units, events.aliases[self.paired])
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

    def exposed_ids(self, among: Mask) -> Mask:
        """Mark the `distinct_ids` that some exposures have."""
        exposed = among & self.events.exposed
        is_exposed = np.zeros(len(self.distinct_ids), np.bool_)
        is_exposed[self._unit_numbers[exposed]] = True
        is_exposed[self._alias_numbers[exposed[self.paired]]] = True
        return is_exposed

    def places_of(self, among: Mask, is_wanted: Mask, further: Digests) -> Indices:
        """Give the places of the events under the wanted `distinct_ids`, or `further` ones."""
        if len(further):
            is_wanted = is_wanted | are_among(self.distinct_ids, further)
        return np.flatnonzero(among & is_wanted[self._unit_numbers])


def has_bad_value(values: Floats) -> Mask:
    return np.asarray((values == np.inf).any(axis=1))
