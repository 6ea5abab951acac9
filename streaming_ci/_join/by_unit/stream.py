"""One stream of exposures and actions, for the experiments that read its actions alike."""

import copy
from collections.abc import Iterator

import numpy as np

from ..._base.arrays import Indices
from ..._base.times import DAWN
from .cohort import Admitted, Units, marks_of
from .digests import NO_DIGEST
from .events import EVERYONE, Actions, EventQueue, UnitEvents
from .outsiders import Outsiders

# For each member, up to some: a batch costs each of them about a millisecond, whatever its size.
_QUEUED, _MOST_QUEUED = 4096, 65_536


class UnitStream:
    """The rules run on batches, to the same result wherever those are cut.

    An action is queued, counted and kept as an outsider's once. A member works only on the events
    of its own units.
    """

    def __init__(self, member: Units, outsiders: Outsiders) -> None:
        self.members, self.outsiders = [member], outsiders
        self.queue, self._advanced_to, self._room = EventQueue(), DAWN, _QUEUED

    def alone(self, member: Units) -> "UnitStream":
        self.settle()
        return UnitStream(member, copy.copy(self.outsiders))

    def absorb(self, other: "UnitStream") -> None:
        self.settle()
        other.settle()
        self.members, self._advanced_to = self.members + other.members, DAWN
        self.outsiders.absorb(other.outsiders)
        self._room = min(_QUEUED * len(self.members), _MOST_QUEUED)

    def with_room(self) -> EventQueue:
        if len(self.queue) >= self._room:
            self.settle()
        return self.queue

    def settle(self) -> None:
        if self.queue.is_empty:
            return
        queue, self.queue = self.queue, EventQueue()
        for events in queue.batches():
            if len(events.times) or events.clock[-1] > self._advanced_to:
                self.take(events)

    def take(self, events: UnitEvents) -> None:
        self.settle()
        members, clock = self.members, int(events.clock[-1])
        actions = events.actions(len(members[0].metrics))
        self._count(actions, addressees := events.addressees[actions.places])
        knowers, admitted = np.zeros(len(events.times), np.intp), list[tuple[Units, Admitted]]()
        for member, places in zip(members, self._places_of_each(events), strict=True):
            # The first always takes its turn, for a history needs every batch.
            if len(places) or member.is_due(clock) or not admitted:
                admitted.append((member, own := member.admit(events, places)))
                knowers[places[own.known]] += 1
        is_outside = (knowers[actions.places] < len(members)) & (addressees == EVERYONE)
        outside = actions.take(is_outside & (actions.units != NO_DIGEST))
        entrants, window = [own.entrants for _, own in admitted], max(it.window for it in members)
        sifted = self.outsiders.take(events, outside, entrants, len(members), window)
        self._advanced_to = DAWN  # if a release raises, the windows must be tried again
        for (member, own), found in zip(admitted, sifted.found, strict=True):
            member.credit(own, found, sifted, outside.places)
        self._advanced_to = clock

    def _count(self, actions: Actions, addressees: Indices) -> None:
        marks, is_shared = marks_of(actions), addressees == EVERYONE
        own = np.zeros((len(self.members), marks.shape[1]), np.int64)
        starts = np.array([member.start for member in self.members])
        is_own = ~is_shared & (actions.latest >= starts[addressees])
        np.add.at(own, addressees[is_own], marks[is_own])
        marks, times = marks[is_shared], actions.latest[is_shared]
        total, earliest = marks.sum(axis=0), times.min(initial=-DAWN)
        for member, more in zip(self.members, own, strict=True):
            shared = total if member.start <= earliest else marks[times >= member.start].sum(axis=0)
            member.count(shared + more)

    def _places_of_each(self, events: UnitEvents) -> Iterator[Indices]:
        """A member's own events, and those under an id that it knows or may come to know."""
        if len(self.members) == 1:
            yield np.arange(len(events.times))
            return
        ids, codes = np.unique(np.append(events.units, events.aliases), return_inverse=True)
        units, aliases = codes.reshape(2, -1)
        is_shared, paired = events.addressees == EVERYONE, events.aliases != NO_DIGEST
        pairs = np.array((units[paired], aliases[paired]))
        for number, member in enumerate(self.members):
            own, near = events.addressees == number, member.links.units_of(ids) >= 0
            near[units[own]] = True
            while (is_linking := np.not_equal(*near[pairs])).any():
                near[pairs[:, is_linking]] = True
            yield np.flatnonzero(own | (is_shared & near[units]))
