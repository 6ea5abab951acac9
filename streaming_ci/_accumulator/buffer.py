"""The buffer and the lock in front of the state, and the stored form of both design and state."""

import threading
from typing import Any, Self

from .._base.errors import InvalidDesign, InvalidEvent
from .._base.text import quote
from .._design import AllocationRate, Design
from .._events import Columns, EventChecker
from .accumulator import FORMAT, Accumulator

_BUFFER_BYTES = 1 << 18


class Buffer:
    """Takes valid rows from any thread. `with buffer as state` reads them all, under the lock."""

    def __init__(self, design: Design, state: Accumulator | None = None) -> None:
        self.design = design
        self.checker = EventChecker(design)
        self._state = state or Accumulator(design)
        self._lock = threading.Lock()
        self._rows = bytearray()
        # Whether events have predictions, and so the length of a row. None until the first.
        self._predicted: bool | None = None
        self._buffered_size: int | None = None
        if self._state.step:
            self._settle(self._state)

    def append(self, row: bytes) -> None:
        if len(row) == self._buffered_size:
            rows = self._rows
            rows += row  # atomic, so the usual event takes no lock
            if len(rows) >= _BUFFER_BYTES:
                with self:
                    pass
        else:
            predicted = len(row) != self._row_size(False)
            self.extend(Columns.from_rows(row, len(self.design.arms), predicted))

    def extend(self, events: Columns) -> None:
        if not len(events.arms):
            return
        predicted = events.predictions is not None
        with self as state:
            self._check_predictions(predicted)
            if self._predicted is None:
                state = Accumulator(self.design, predicted, state.began_in)
            state.fold(events)
            self._settle(state)

    def commit_to(self, predicted: bool) -> None:
        """Settle whether predictions are in use, for an event that will be appended later."""
        if self._predicted is not predicted:
            with self._lock:
                self._check_predictions(predicted)
                if self._predicted is None:
                    self._settle(Accumulator(self.design, predicted, self._state.began_in))

    @property
    def events(self) -> int:
        """How many were accepted, those beyond the horizon too."""
        with self._lock:
            waiting = len(self._rows) // self._row_size(self._state.predicted)
            return self._state.step + self._state.beyond_horizon + waiting

    def __enter__(self) -> Accumulator:
        self._lock.acquire()
        try:
            if count := len(self._rows):
                # Another thread may append meanwhile, so take exactly these.
                rows = self._rows[:count]
                del self._rows[:count]
                state = self._state
                state.fold(Columns.from_rows(rows, len(self.design.arms), state.predicted))
        except BaseException:
            self._lock.release()
            raise
        return self._state

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def save(self) -> dict[str, Any]:
        with self as state:
            return {"format": FORMAT, "design": self.design.save(), "state": state.save()}

    @classmethod
    def restore(cls, saved: Any, weights: AllocationRate | None = None) -> Self:
        version = saved.get("format") if isinstance(saved, dict) else None
        if not isinstance(version, int) or version < 1:
            raise InvalidDesign("this is not a saved experiment: it has no format version")
        if version > FORMAT:
            raise InvalidDesign(
                f"the experiment was saved in format {version} by a newer release; this one reads "
                f"up to format {FORMAT}, so upgrade streaming-ci"
            )
        try:
            settings = dict(saved["design"])
            if (settings["weights"] == "custom") != (weights is not None):
                raise InvalidDesign(
                    "pass weights= when, and only when, the saved experiment used your own rate"
                )
            settings["weights"] = weights or settings["weights"]
            design = Design(**settings)
            return cls(design, Accumulator.restore(design, saved["state"], version))
        except (KeyError, TypeError, ValueError) as error:
            cause = f"{quote(error.args[0])} is missing" if isinstance(error, KeyError) else error
            raise InvalidDesign(f"the saved experiment cannot be opened: {cause}") from None

    def _settle(self, state: Accumulator) -> None:
        self._state, self._predicted = state, state.predicted
        # A user's rate may refuse an event, and that must reach the call that brought it.
        if not callable(self.design.weights):
            self._buffered_size = self._row_size(state.predicted)

    def _row_size(self, predicted: bool) -> int:
        return 8 * (2 + len(self.design.arms) * (1 + predicted))

    def _check_predictions(self, predicted: bool) -> None:
        if self._predicted not in (None, predicted):
            earlier = "none" if predicted else "them"
            raise InvalidEvent(
                f"predictions go on every event or on none, and earlier events had {earlier}"
            )
