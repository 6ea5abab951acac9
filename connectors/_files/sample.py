"""Past rewards for `plan`: one column of a file in any format that `analyze` reads."""

from collections.abc import Callable

import numpy as np

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import listing, quote
from streaming_ci._events import finite

from .._batches import Batch, Fields, in_words, loosely
from .._reading import decimal_mark_of, numbers
from .formats import read_batches
from .open_file import OpenFile
from .parts import find_parts

_MOST_REWARDS = 1_000_000


def read_sample(path: str, column: str, note: Callable[[str], None]) -> list[float]:
    """About the first million. An empty reward is an error, since it may or may not mean zero."""
    rewards: list[float] = []
    for part in find_parts([path]):
        with part.open() as stream:
            source = OpenFile(part.name, stream, in_words(note))
            # A header is found by the arm's field, and here the rewards play that part.
            for batch in read_batches(source, Fields(arm=column)):
                rewards += _rewards(source, batch, column, is_first=not rewards)
                if len(rewards) >= _MOST_REWARDS:
                    return rewards
    return rewards


def _rewards(source: OpenFile, batch: Batch, column: str, is_first: bool) -> list[float]:
    alike = [name for name in batch.names() if loosely(name) == loosely(column)]
    cells = batch.column(alike[0] if len(alike) == 1 else column)
    if batch.names() and is_first and cells.is_absent and not alike:
        raise source.error(
            f"there is no column {quote(column)}; the columns are {listing(batch.names())}; "
            "name the right one with --reward-column"
        )
    mark = decimal_mark_of(cells.values(0, 1000)) or source.usual_decimal_mark
    values, given, faults = numbers(cells, "reward", mark)
    faults |= batch.faults
    faults.flag(~given, lambda _: InvalidEvent("the reward is empty; write 0 where there was none"))
    try:
        finite("reward", values[worst := int(np.abs(values).argmax())])
    except InvalidEvent as error:
        faults.setdefault(worst, error)
    if faults:
        raise source.error(faults[min(faults)], int(batch.lines[min(faults)]))
    return list(values.tolist())
