"""An experiment's accepted events, as every kind of log hands them over to be folded."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from streaming_ci._base.limits import Label
from streaming_ci._decision import Caution, Counts, UnitCounts
from streaming_ci._design import Design
from streaming_ci._events import Columns, Segments
from streaming_ci._metrics import Dispersion


class Chunk(NamedTuple):
    """Accepted events, and the arms and the counts as they stood after them."""

    events: Columns
    arms: tuple[Label, ...]
    counts: Counts
    units: UnitCounts | None
    cluster_size: float = 1.0  # how many events share a draw, as far as that is known


class Accepted(NamedTuple):
    """One experiment's events in assignment order, with what its reports need of the log."""

    design: Design  # with the arms of the first chunk, or fewer
    chunks: Iterable[Chunk]
    warnings: Callable[[int], list[Caution]]  # at a step
    segments: Segments | None = None  # those that the events' numbers stand for
    length: int | None = None  # if it is known before the chunks are read
    dispersion: Dispersion | None = None  # if the periods of a table of counts are the units
