"""One stream of exposures and actions, for the experiments that read its actions alike."""

from collections.abc import Mapping

import numpy as np

from ..._base.ids import PLACEHOLDER
from ..._base.times import DAWN
from .batch import UnitBatch
from .cohort import Cohort
from .digests import digests_of
from .events import UnitEvents, encoded
from .queue import Addressed, EventQueue

# A batch costs each cohort about a millisecond whatever its size, so more of them queue longer.
_QUEUED_FOR_EACH = 4096
_MOST_QUEUED = 65_536


class UnitStream:
    """Queues events once, and offers each batch to every experiment's cohort.

    The cohorts have no state in common, and each is offered just the events that it would have had
    alone. So its result depends neither on its neighbours nor on where the batches are cut.
    """

    def __init__(self, cohorts: Mapping[str, Cohort]) -> None:
        self.cohorts = dict(cohorts)
        self.queue = EventQueue()
        self._room = min(_QUEUED_FOR_EACH * len(cohorts), _MOST_QUEUED)
        self._advanced_to = DAWN

    def with_room(self) -> EventQueue:
        """Give the queue, after emptying it if it is full."""
        if len(self.queue) >= self._room:
            self.settle()
        return self.queue

    def knows(self, name: str, id: str | None) -> bool:
        """Whether an id is of one of that experiment's units, counting what is still queued."""
        if id is None or id == PLACEHOLDER:
            return False
        if (name, id) in self.queue.assigned or (None, id) in self.queue.assigned:
            return True
        digest = digests_of([encoded(id)])
        cohort = self.cohorts[name]
        may_link = bool(self.queue.assigned or self.queue.paired)
        if id in self.queue.paired or (may_link and cohort.has_early_link(digest[0])):
            if cohort.are_shared(digest)[0]:  # which nothing in the queue can undo
                return False
            self.settle()
        return bool(self.cohorts[name].knows(digest)[0])

    def settle(self) -> None:
        """Work through the queue."""
        if self.queue.is_empty:
            return
        queue = self.queue
        self.queue = EventQueue()
        for events, addressed in queue.batches():
            if len(events.times) or events.clock[-1] > self._advanced_to:
                self._offer(events, addressed)

    def take(self, events: UnitEvents) -> None:
        """Take a whole batch that is for every cohort, after what is queued."""
        self.settle()
        self._offer(events, {})

    def _offer(self, events: UnitEvents, addressed: Addressed) -> None:
        batch = UnitBatch(events, len(next(iter(self.cohorts.values())).metrics))
        is_shared = np.ones(len(events.times), np.bool_)
        for places in addressed.values():
            is_shared[places] = False
        self._advanced_to = DAWN  # if a release raises, the windows must be tried again
        for name, cohort in self.cohorts.items():
            offered = is_shared.copy()
            if name in addressed:
                offered[addressed[name]] = True
            cohort.take(batch, offered)
        self._advanced_to = int(events.clock[-1])
