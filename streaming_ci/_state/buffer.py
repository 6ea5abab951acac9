"""The buffer and the lock in front of the state, and the stored form of both design and state."""

from collections.abc import Callable, Sequence
from operator import delitem, iadd, setitem
from typing import Any, Protocol, Self

from .._base.atomic import Underway, Write, Writes, at_once, reentered
from .._base.errors import InvalidDesign, InvalidEvent
from .._base.limits import Label
from .._base.locks import Lock, locked
from .._base.stored import FORMAT, format_of, opening
from .._design import AllocationRate, Design
from .._events import Columns, EventChecker, checker_for
from .._formats import upgraded_experiment
from .accumulator import Accumulator

_BUFFER_BYTES = 1 << 18


class Join(Protocol):
    """Something that feeds a buffer, and may hold rows back until the buffer is read."""

    def settle(self) -> None:
        """Release the rows that are ready."""


class Buffer:
    """Takes valid rows from any thread, and folds them into the state when that is read.

    A state is never changed once it has been given out. Rows are folded into a copy, which takes
    its place in the same step that drops those rows.
    """

    design: Design
    checker: EventChecker
    _state: Accumulator
    # Whether events have predictions, and so the length of a row. None until the first.
    _predicted: bool | None

    def __init__(self, design: Design, state: Accumulator | None = None) -> None:
        self.joins: list[Join] = []
        self._lock = Lock()  # its joins take this one too
        self._changing = Underway()
        # Rows wait by their length, since a thread may still bring one from before an added arm.
        self._waiting: dict[int, tuple[Design, bytearray]] = {}
        self._open: tuple[int | None, bytearray] = None, bytearray()
        state = state or Accumulator(design)
        at_once(self._adopting(state, state.predicted if state.step else None))

    def append(self, row: bytes, predicted: bool = False) -> None:
        size, rows = self._open
        if len(row) == size:
            rows += row  # atomic, so the usual event takes no lock
            if len(rows) >= _BUFFER_BYTES:
                self.read()
            return
        checker = self.checker
        row = checker.widened(row, predicted)
        if len(row) == self._open[0] and predicted is self._predicted:
            self.append(row, predicted)
        else:
            self.extend(Columns.from_rows(row, checker.design, predicted))

    def release(self, rows: bytes, size: int, along: Writes = ()) -> None:
        """Append rows of one size from a join, which has settled their kind with `commit_to`.

        The writes `along` are made in the same step, so that the join lets go of just these rows.
        """
        open_size, waiting = self._open
        if size != open_size:
            checker, predicted = self.checker, self._predicted is True
            rows = checker.widened(rows, predicted, size)
            if checker.row_size(predicted) != open_size:
                self._fold(Columns.from_rows(rows, checker.design, predicted), along)
                return
        at_once(((iadd, waiting, rows), *along))
        if len(waiting) >= _BUFFER_BYTES:
            self._fold_waiting()

    def release_all(self, parts: Sequence[tuple[bytes, int]], along: Writes) -> None:
        """Release several runs of rows, each with its size, in one step."""
        if not parts:
            at_once(along)
            return
        checker, predicted = self.checker, self._predicted is True
        rows = b"".join([checker.widened(rows, predicted, size) for rows, size in parts])
        self.release(rows, checker.row_size(predicted), along)

    @locked
    def extend(self, events: Columns) -> None:
        if len(events.arms):
            self._settle_joins()
            self._fold(events)

    def commit_to(self, predicted: bool) -> None:
        """Settle whether predictions are in use, for an event that will be appended later."""
        if self._predicted is not predicted:
            self._commit_to(predicted)

    def check_predictions(self, predicted: bool) -> None:
        if self._predicted not in (None, predicted):
            earlier = "none" if predicted else "them"
            raise InvalidEvent(
                f"predictions go on every event or on none, and earlier events had {earlier}"
            )

    @locked
    def declare_plain(self) -> None:
        """Unless the user has said otherwise, no probability depends on the unit."""
        if self.read().design.contextual is None:
            self.change(contextual=False)

    @locked
    def change(self, /, **settings: Any) -> None:
        """Change settings. Only those that leave the sums valid may be given."""
        self._settle_joins()
        self._replace(lambda state: self._adopting(state.changed(**settings), self._predicted))

    @locked
    def add_arms(self, labels: Sequence[Label]) -> None:
        self.change(arms=[*self.design.arms, *labels])

    @property
    def predicted(self) -> bool:
        return self._state.predicted

    @property
    @locked
    def events(self) -> int:
        """How many were accepted, those beyond the horizon too."""
        self._settle_joins()
        waiting = sum([len(rows) // size for size, (_, rows) in self._waiting.items()])
        return self._state.step + self._state.beyond_horizon + waiting

    @locked
    def read(self) -> Accumulator:
        """Give the state with every accepted row in it. Later rows leave that state as it is."""
        self._settle_joins()
        return self._fold_waiting()

    def save(self) -> dict[str, Any]:
        state = self.read()
        return {"format": FORMAT, "design": state.design.save(), "state": state.save()}

    @classmethod
    def restore(cls, saved: Any, weights: AllocationRate | None = None) -> Self:
        format_of(saved, "experiment")
        with opening("experiment"):
            saved = upgraded_experiment(saved)
            settings = dict(saved["design"])
            if (settings["weights"] == "custom") != (weights is not None):
                raise InvalidDesign(
                    "pass weights= when, and only when, the saved experiment used your own rate"
                )
            settings["weights"] = weights or settings["weights"]
            design = Design(**settings)
            return cls(design, Accumulator.restore(design, saved["state"]))

    def _settle_joins(self) -> None:
        for join in self.joins:
            join.settle()

    @locked
    def _fold_waiting(self) -> Accumulator:
        if self._changing:  # the call that this one interrupted will take the rows
            return self._with_waiting()[0]
        with self._changing:
            state, writes = self._with_waiting()
            at_once(writes)
        return state

    def _with_waiting(self) -> tuple[Accumulator, Writes]:
        """Work out the state with the waiting rows in it, and the writes that would take it."""
        state = self._state
        drops: list[Write] = []
        for design, waiting in self._waiting.values():
            # Another thread may append meanwhile, so take exactly these.
            if rows := waiting[:]:
                state = state.copy()
                state.fold(Columns.from_rows(rows, design, state.predicted))
                drops.append((delitem, waiting, slice(len(rows))))
        return state, ((setattr, self, "_state", state), *drops)

    @locked
    def _fold(self, events: Columns, along: Writes = ()) -> None:
        predicted = events.predictions is not None
        self.check_predictions(predicted)

        def folding(state: Accumulator) -> Writes:
            is_first = self._predicted is None
            state = state.restarted(predicted) if is_first else state.copy()
            state.fold(events)
            if is_first:
                return *self._adopting(state, predicted), *along
            return (setattr, self, "_state", state), *along

        self._replace(folding)

    @locked
    def _commit_to(self, predicted: bool) -> None:
        self.check_predictions(predicted)
        if self._predicted is None:
            self._replace(lambda state: self._adopting(state.restarted(predicted), predicted))

    def _replace(self, work_out: Callable[[Accumulator], Writes]) -> None:
        """Fold the waiting rows, and then make the writes that follow from the state."""
        if self._changing:
            raise reentered()
        with self._changing:
            state, writes = self._with_waiting()
            at_once((*writes, *work_out(state)))

    def _adopting(self, state: Accumulator, predicted: bool | None) -> Writes:
        """The writes that take a state whose design or kind of rows is new."""
        checker = checker_for(state.design, state.began_with, state.segments)
        writes: Writes = (
            (setattr, self, "_state", state),
            (setattr, self, "_predicted", predicted),
            (setattr, self, "design", state.design),
            (setattr, self, "checker", checker),
        )
        # A user's rate may refuse an event, and that must reach the call that brought it.
        if predicted is None or callable(state.design.weights):
            return writes
        size = checker.row_size(predicted)
        design, rows = self._waiting.get(size, (state.design, bytearray()))
        return (
            *writes,
            (setitem, self._waiting, size, (design, rows)),
            (setattr, self, "_open", (size, rows)),
        )
