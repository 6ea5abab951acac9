"""A stream that an interrupt cannot leave half way through a batch."""

from collections.abc import Callable, Sequence

from ..._base.atomic import Writes
from ..._base.errors import InvalidDesign
from ..._base.times import DAWN
from ..._base.undo import UndoLog
from .cohort import Cohort
from .stream import UnitStream

# Takes runs of rows, each with its size, and makes some writes in the same step.
ReleaseAll = Callable[[Sequence[tuple[bytes, int]], Writes], None]


class DraftingStream(UnitStream):
    """Works through its queue on a draft of its one cohort.

    One step then releases the draft's rows, takes the draft and empties the queue. A draft that is
    interrupted is given up, and the queue is worked through again. Files and topics need none of
    this, since they keep no state past an interrupt.
    """

    def __init__(self, name: str, cohort: Cohort, release_all: ReleaseAll) -> None:
        super().__init__({name: cohort})
        self.undo = UndoLog()
        self._name = name
        self._release_all = release_all

    def knows(self, name: str, id: str | None) -> bool:
        self.undo.undo()
        return super().knows(name, id)

    def settle(self) -> None:
        if self.queue.is_empty:
            return
        try:
            self._settle_draft(may_close=True)
        except InvalidDesign:
            # A user's rate has refused the rows. The events count, and the windows stay open.
            self._settle_draft(may_close=False)
            raise

    def _settle_draft(self, may_close: bool) -> None:
        released: list[tuple[bytes, int]] = []

        def gather(rows: bytes, size: int, along: Writes = ()) -> None:
            released.append((rows, size))

        self.undo.undo()
        cohort = self.cohorts[self._name].draft(self.undo, gather if may_close else None)
        draft = UnitStream({self._name: cohort})
        draft.queue = self.queue
        draft._advanced_to = self._advanced_to
        draft.settle()
        taking = (
            (setattr, self, "cohorts", draft.cohorts),
            (setattr, self, "queue", draft.queue),
            (setattr, self, "_advanced_to", draft._advanced_to if may_close else DAWN),
            self.undo.keeping(),
        )
        self._release_all(released, taking)
        released.clear()  # the cohort keeps `gather` until its next draft
