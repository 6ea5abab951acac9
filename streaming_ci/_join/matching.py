"""Matching rewards to assignments, and releasing them in assignment order.

Reward order would bias the estimate: clicks come fast, and non-clicks only time out.
"""

from typing import Any, Protocol

import msgspec

from .._base.atomic import Writes
from .._decision import Counts, UnitCounts


class Release(Protocol):
    def __call__(self, rows: bytes, size: int, along: Writes = (), /) -> None:
        """Take whole rows of that size, and make the writes `along` in the same step."""


class Matcher(Protocol):
    """Takes checked events, with assignments in order, and passes whole rows to a `Release`.

    Each assignment opens a window. It is known by a key, which is an id or a unit. There is no
    clock here: `advance` says that no earlier event is still to come.
    """

    counts: Counts

    @property
    def pending(self) -> int: ...

    @property
    def is_stalled(self) -> bool:
        """Whether it has put off work that `settle` cannot do now, in the middle of a call."""

    def has_pending(self, least: int) -> bool:
        """Cheap enough to ask at every event."""

    def unit_counts(self) -> UnitCounts | None: ...

    def knows(self, key: str | None) -> bool: ...

    def assign(self, key: str, time: int, assignment: bytes, alias: str | None = None) -> None:
        """An `alias` is a second key, which only units have."""

    def reward(
        self,
        key: str,
        time: int,
        reward: bytes,
        id: str | None = None,
        dated: bool = False,
        alias: str | None = None,
    ) -> None:
        """One that is `dated` came at some time in the day that begins at `time`."""

    def advance(self, time: int) -> None:
        """Release what is ready, closing the windows that end before `time`."""

    def settle(self) -> None:
        """Do any work that was put off, so that `counts` and the released rows are up to date."""

    def save(self) -> msgspec.Struct: ...

    def load(self, saved: Any) -> None:
        """From what `save` gave, after it has been through JSON or MessagePack."""
