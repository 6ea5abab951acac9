"""A log's events, each with its place in the log."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streaming_ci._base.arrays import Mask, Whole

from .._addressing import Events


class Placed(NamedTuple):
    """Events, with what sorts them and where each was read."""

    keys: NDArray[Any]
    files: Whole
    serials: Whole  # counted over all the files' rows
    lines: Whole
    events: Events

    def take(self, places: NDArray[Any] | slice) -> Self:
        return type(self)(
            self.keys[places],
            self.files[places],
            self.serials[places],
            self.lines[places],
            self.events.take(places),
        )

    def select(self, keep: Mask) -> Self:
        return self if keep.all() else self.take(np.flatnonzero(keep))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        *places, events = zip(*parts, strict=True)
        return cls._make((*map(np.concatenate, places), Events.joined(events)))
