"""The buffer and the lock in front of the state, and the stored form of both design and state."""

from collections.abc import Callable, Sequence
from typing import Any, Self

from .._accumulator import Accumulator
from .._base.errors import InvalidDesign, InvalidEvent
from .._base.limits import Label
from .._base.locks import Lock
from .._base.stored import FORMAT, format_of, opening
from .._design import AllocationRate, Design
from .._events import Columns, checker_for

_BUFFER_BYTES = 1 << 18


class Buffer:
    """Takes valid rows from any thread. `with buffer as state` reads them all, under the lock."""

    def __init__(self, design: Design, state: Accumulator | None = None) -> None:
        self._state = state or Accumulator(design)
        self._lock = Lock()
        # A join for units holds rows back until this asks for them.
        self.before_reading: Callable[[], None] | None = None
        # Whether events have predictions, and so the length of a row. None until the first.
        self._predicted: bool | None = None
        # Rows wait by their length, since a thread may still bring one from before an added arm.
        self._waiting: dict[int, tuple[Design, bytearray]] = {}
        self._open: tuple[int | None, bytearray] = None, bytearray()
        self._adopt(self._state, self._state.predicted if self._state.step else None)

    def append(self, row: bytes, predicted: bool = False) -> None:
        size, rows = self._open
        if len(row) == size:
            rows += row  # atomic, so the usual event takes no lock
            if len(rows) >= _BUFFER_BYTES:
                with self:
                    pass
            return
        checker = self.checker
        row = checker.widened(row, predicted)
        if len(row) == self._open[0] and predicted is self._predicted:
            self.append(row, predicted)
        else:
            self.extend(Columns.from_rows(row, checker.design, predicted))

    def release(self, rows: bytes, size: int) -> None:
        """Append rows of one size from a join, which has settled their kind with `commit_to`."""
        open_size, waiting = self._open
        if size != open_size:
            checker, predicted = self.checker, self._predicted is True
            rows = checker.widened(rows, predicted, size)
            if checker.row_size(predicted) != open_size:
                self.extend(Columns.from_rows(rows, checker.design, predicted))
                return
        waiting += rows
        if len(waiting) >= _BUFFER_BYTES:
            with self:
                pass

    def extend(self, events: Columns) -> None:
        if not len(events.arms):
            return
        predicted = events.predictions is not None
        with self as state:
            self.check_predictions(predicted)
            if self._predicted is None:
                state = state.restarted(predicted)
            state.fold(events)
            if self._predicted is None:
                self._adopt(state, predicted)

    def commit_to(self, predicted: bool) -> None:
        """Settle whether predictions are in use, for an event that will be appended later."""
        if self._predicted is not predicted:
            with self._lock:
                self.check_predictions(predicted)
                if self._predicted is None:
                    self._adopt(self._state.restarted(predicted), predicted)

    def declare_plain(self) -> None:
        """Unless the user has said otherwise, no probability depends on the unit."""
        with self as state:
            if state.design.contextual is None:
                self._adopt(state.changed(contextual=False), self._predicted)

    def change(self, **settings: Any) -> None:
        """Only those that leave the sums valid."""
        with self as state:
            self._adopt(state.changed(**settings), self._predicted)

    def add_arms(self, labels: Sequence[Label]) -> None:
        with self as state:
            self._adopt(state.changed(arms=[*self.design.arms, *labels]), self._predicted)

    @property
    def predicted(self) -> bool:
        return self._state.predicted

    @property
    def events(self) -> int:
        """How many were accepted, those beyond the horizon too."""
        self._call_in()
        with self._lock.for_reading:
            waiting = sum([len(rows) // size for size, (_, rows) in self._waiting.items()])
            return self._state.step + self._state.beyond_horizon + waiting

    def __enter__(self) -> Accumulator:
        self._call_in()
        self._lock.__enter__()
        try:
            for design, waiting in self._waiting.values():
                if count := len(waiting):
                    # Another thread may append meanwhile, so take exactly these.
                    rows = waiting[:count]
                    del waiting[:count]
                    self._state.fold(Columns.from_rows(rows, design, self._state.predicted))
        except BaseException:
            self._lock.__exit__()
            raise
        return self._state

    def __exit__(self, *_: object) -> None:
        self._lock.__exit__()

    def save(self) -> dict[str, Any]:
        with self as state:
            return {"format": FORMAT, "design": self.design.save(), "state": state.save()}

    @classmethod
    def restore(cls, saved: Any, weights: AllocationRate | None = None) -> Self:
        version = format_of(saved, "experiment")
        with opening("experiment"):
            settings = dict(saved["design"])
            if (settings["weights"] == "custom") != (weights is not None):
                raise InvalidDesign(
                    "pass weights= when, and only when, the saved experiment used your own rate"
                )
            settings["weights"] = weights or settings["weights"]
            design = Design(**settings)
            return cls(design, Accumulator.restore(design, saved["state"], version))

    def _call_in(self) -> None:
        if self.before_reading is not None:
            self.before_reading()

    def _adopt(self, state: Accumulator, predicted: bool | None) -> None:
        self._state, self._predicted, self.design = state, predicted, state.design
        self.checker = checker_for(state.design, state.began_with, state.segments)
        # A user's rate may refuse an event, and that must reach the call that brought it.
        if predicted is not None and not callable(state.design.weights):
            size = self.checker.row_size(predicted)
            self._open = size, self._waiting.setdefault(size, (state.design, bytearray()))[1]

    def check_predictions(self, predicted: bool) -> None:
        if self._predicted not in (None, predicted):
            earlier = "none" if predicted else "them"
            raise InvalidEvent(
                f"predictions go on every event or on none, and earlier events had {earlier}"
            )
