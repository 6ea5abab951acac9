"""Exposures and actions by columns, and a queue that gathers them as they come singly."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from ..._base.arrays import Floats, Indices, Mask, Whole
from ..._base.times import DAWN, latest_possible
from ..._events import REWARD
from .digests import Digests, digests_of

EVERYONE = -1


class UnitEvents(NamedTuple):
    """In the order that they count. An event's place is its position here.

    `clock` never falls. It has the time up to which windows had closed before each event, and then
    after the last. `numbers` has each event's own, one event after another. An exposure's are its
    assignment, or its arm alone, which will do only for a later exposure. An action has a value
    for each metric: NaN where it is not of that kind, and infinity where it could not be read. An
    event that only links its two ids has no numbers. Where experiments share a stream, `addressees`
    has the number of the one that each event is for, or EVERYONE.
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
    addressees: Whole

    def take(self, places: Indices) -> Self:
        """They must rise."""
        if len(places) == len(self.times):
            return self
        widths = self.widths[places]
        moved = np.cumsum(self.widths)[places] - np.cumsum(widths)
        numbers = self.numbers[np.arange(widths.sum()) + moved.repeat(widths)]
        columns: list[Any] = [self.clock[np.append(places, -1)]]
        columns += [*(column[places] for column in self[1:-2]), numbers, self.addressees[places]]
        return type(self)(*columns)

    def rows(self, places: Indices, width: int) -> Floats:
        """The first numbers of those events."""
        starts = np.cumsum(self.widths) - self.widths
        return self.numbers[starts[places, None] + np.arange(width)]

    def actions(self, metrics: int, among: Mask | bool = True) -> "Actions":
        at = np.flatnonzero(among & ~self.exposed & (self.widths > 0))
        times, latest = self.times[at], latest_possible(self.times[at], self.dated[at])
        return Actions(times, latest, self.units[at], self.ids[at], self.rows(at, metrics), at)

    def passing(self, times: Whole) -> Indices:
        """The first place at which the clock is past each time, or the clock's length."""
        return self.clock.searchsorted(times, "right")


class Actions(NamedTuple):
    times: Whole
    latest: Whole  # the same, or the end of the day if only that is known
    units: Digests
    ids: Digests
    values: Floats
    places: Indices  # -1 for one from before these events

    def take(self, which: Indices | Mask) -> Self:
        columns: list[Any] = [column[which] for column in self]
        return type(self)(*columns)

    def followed_by(self, others: Self) -> Self:
        return type(self)(*(np.concatenate(pair) for pair in zip(self, others, strict=True)))


class EventQueue:
    def __init__(self) -> None:
        self._events: list[tuple[int, bool, bool, bytes, bytes, bytes, bytes, int]] = []
        self._clock = [DAWN]  # how far it was advanced before each event, and after the last
        self.assigned: set[tuple[int, str]] = set()  # each whole assignment's addressee and unit
        self.paired: set[str] = set()  # the ids that came with another

    def __len__(self) -> int:
        return len(self._events)

    @property
    def is_empty(self) -> bool:
        return self._clock == [DAWN]

    def add(
        self,
        time: int,
        exposed: bool,
        dated: bool,
        unit: str,
        alias: str,
        id: str,
        payload: bytes,
        addressee: int,
    ) -> None:
        texts = encoded(unit), encoded(alias), encoded(id)
        self._events.append((time, exposed, dated, *texts, payload, addressee))
        if alias:
            self.paired.update((unit, alias))
        self._clock.append(DAWN)
        if is_assignment(exposed, len(payload) // REWARD.size):
            self.assigned.add((addressee, unit))

    def advance(self, time: int) -> None:
        if time > self._clock[-1]:
            self._clock[-1] = time

    def batches(self) -> Iterator[UnitEvents]:
        """A new one begins with each event after which the clock falls."""
        clock = np.array(self._clock, np.int64)
        falls = np.flatnonzero(clock[1:] < clock[:-1]).tolist()
        for start, end in itertools.pairwise([0, *falls, len(self)]):
            columns = [*zip(*self._events[start:end], strict=True)] or [()] * 8
            times, exposed, dated, units, aliases, ids, payloads, addressees = columns
            yield UnitEvents(
                clock[start : end + 1],
                np.array(times, np.int64),
                np.array(exposed, np.bool_),
                np.array(dated, np.bool_),
                digests_of(units),
                digests_of(aliases),
                digests_of(ids),
                np.array([*map(len, payloads)], np.int64) // REWARD.size,
                np.frombuffer(b"".join(payloads), "<f8"),
                np.array(addressees, np.int64),
            )
            clock[end] = DAWN


def is_assignment(exposed: Any, width: Any) -> Any:
    """Whether an event, or each of an array, is an exposure with more than its arm."""
    return exposed & (width > 1)


def encoded(text: str) -> bytes:
    return text.encode(errors="surrogatepass")
