"""Exposures and actions by columns."""

from typing import Any, NamedTuple, Self

import numpy as np

from ..._base.arrays import Floats, Indices, Mask, Whole
from ..._base.times import latest_possible
from .digests import Digests


class UnitEvents(NamedTuple):
    """Events in the order that they count. An event's place is its position here.

    `clock` never falls. It has the time up to which windows had closed before each event, and then
    after the last. `numbers` has each event's own, one event after another. An exposure's are its
    assignment, or its arm alone, which will do only for a later exposure. An action has a value
    for each metric: NaN where it is not of that kind, and infinity where it could not be read. An
    event that only links its two ids has no numbers. An exposure with no unit is only counted.
    """

    clock: Whole
    times: Whole
    exposed: Mask
    dated: Mask  # actions whose time is only the start of their day
    units: Digests
    aliases: Digests
    ids: Digests
    widths: Whole
    numbers: Floats

    def take(self, places: Indices) -> Self:
        """Give the events at some places, which must be in rising order."""
        if len(places) == len(self.times):
            return self
        widths = self.widths[places]
        moved = np.cumsum(self.widths)[places] - np.cumsum(widths)
        return type(self)(
            self.clock[np.append(places, -1)],
            self.times[places],
            self.exposed[places],
            self.dated[places],
            self.units[places],
            self.aliases[places],
            self.ids[places],
            widths,
            self.numbers[np.arange(widths.sum()) + moved.repeat(widths)],
        )

    def rows(self, places: Indices, width: int) -> Floats:
        """Give the first `width` numbers of the events at some places."""
        starts = np.cumsum(self.widths) - self.widths
        return self.numbers[starts[places, None] + np.arange(width)]

    def arms(self, places: Indices) -> Indices:
        """Give the arms of the exposures at some places."""
        return self.rows(places, 1)[:, 0].astype(np.intp)

    def actions(self, metrics: int, among: Mask | bool = True) -> "Actions":
        at = np.flatnonzero(among & ~self.exposed & (self.widths > 0))
        times = self.times[at]
        latest = latest_possible(times, self.dated[at])
        return Actions(times, latest, self.units[at], self.ids[at], self.rows(at, metrics), at)

    def passing(self, times: Whole) -> Indices:
        """Give the first place at which the clock is past each time, or the clock's length."""
        return self.clock.searchsorted(times, "right")


class Actions(NamedTuple):
    times: Whole
    latest: Whole  # the same, or the end of the day if only that is known
    units: Digests
    ids: Digests
    values: Floats
    places: Indices  # -1 for one from before these events

    def take(self, which: Indices | Mask) -> Self:
        at = np.flatnonzero(which) if which.dtype == np.bool_ else which
        columns: list[Any] = [column.take(at, axis=0) for column in self]
        return type(self)(*columns)

    def followed_by(self, others: Self) -> Self:
        return type(self)(*(np.concatenate(pair) for pair in zip(self, others, strict=True)))


def is_assignment(exposed: Any, width: Any) -> Any:
    """Whether an event, or each of an array, is an exposure with more than its arm."""
    return exposed & (width > 1)


def encoded(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def decoded(text: bytes) -> str:
    return text.decode(errors="surrogatepass")
