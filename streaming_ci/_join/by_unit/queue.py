"""Gathering the events that come singly into batches."""

import bisect
import itertools
from collections.abc import Iterator

import msgspec
import numpy as np

from ..._base.arrays import Indices
from ..._base.atomic import Writes, at_once
from ..._base.ids import PLACEHOLDER
from ..._base.times import DAWN
from ..._events import REWARD
from .digests import digests_of
from .events import UnitEvents, decoded, encoded, is_assignment

# For each experiment by name, the places of the events that are for it alone.
Addressed = dict[str, Indices]
# The time, whether it is an exposure, whether it is dated, the unit, alias, id and payload.
_Event = tuple[int, bool, bool, bytes, bytes, bytes, bytes]


class SavedQueue(msgspec.Struct):
    events: list[_Event]
    clock: list[int]


class EventQueue:
    """Events, and the advances of the clock between them.

    An event's addressee is the name of the one experiment that it is for, or None for all.
    """

    def __init__(self) -> None:
        self._events: list[_Event] = []
        self._clock = [DAWN]  # how far it was advanced before each event, and after the last
        self._addressed: dict[str, list[int]] = {}
        self.assigned: set[tuple[str | None, str]] = set()  # each assignment's addressee and unit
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
        addressee: str | None = None,
    ) -> None:
        event = (
            time,
            exposed,
            dated,
            encoded(unit),
            encoded(alias) if alias else b"",
            encoded(id) if id else b"",
            payload,
        )
        # This only says when to settle, so it need not go with the rest.
        if alias and alias != PLACEHOLDER:
            self.paired.update((unit, alias))
        writes: Writes = (self._events.append, event), (self._clock.append, DAWN)
        if addressee is not None:
            writes += ((self._addressed.setdefault(addressee, []).append, len(self._events)),)
        if exposed and is_assignment(exposed, len(payload) // REWARD.size):
            writes += ((self.assigned.add, (addressee, unit)),)
        at_once(writes)

    def advance(self, time: int) -> None:
        if time > self._clock[-1]:
            self._clock[-1] = time

    def save(self) -> SavedQueue:
        """Give the events of a queue that has no addressees."""
        return SavedQueue(self._events, self._clock)

    def load(self, saved: SavedQueue) -> None:
        for event, clock in zip(saved.events, saved.clock[:-1], strict=True):
            time, exposed, dated, unit, alias, id, payload = event
            self.advance(clock)
            self.add(time, exposed, dated, decoded(unit), decoded(alias), decoded(id), payload)
        self.advance(saved.clock[-1])

    def batches(self) -> Iterator[tuple[UnitEvents, Addressed]]:
        """Give the events in batches. A new one begins with each after which the clock falls."""
        clock = np.array(self._clock, np.int64)
        falls = np.flatnonzero(clock[1:] < clock[:-1]).tolist()
        for start, end in itertools.pairwise([0, *falls, len(self)]):
            columns = [*zip(*self._events[start:end], strict=True)] or [()] * 7
            times, exposed, dated, units, aliases, ids, payloads = columns
            events = UnitEvents(
                clock[start : end + 1],
                np.array(times, np.int64),
                np.array(exposed, np.bool_),
                np.array(dated, np.bool_),
                digests_of(units),
                digests_of(aliases),
                digests_of(ids),
                np.array([*map(len, payloads)], np.int64) // REWARD.size,
                np.frombuffer(b"".join(payloads), "<f8"),
            )
            yield events, self._addressed_between(start, end)
            clock[end] = DAWN

    def _addressed_between(self, start: int, end: int) -> Addressed:
        addressed = {}
        for name, places in self._addressed.items():
            inside = places[bisect.bisect_left(places, start) : bisect.bisect_left(places, end)]
            addressed[name] = np.array(inside, np.intp) - start
        return addressed
