"""Past rewards for `plan`: one column of a file in any format that `analyze` reads."""

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import listing, quote
from streaming_ci._events import finite

from .._records import Fields, decimal_mark_of, loosely, number
from .formats import Broken, read_batches
from .source import Source

_MOST_REWARDS = 1_000_000


def read_sample(source: Source, column: str) -> list[float]:
    """About the first million. An empty reward is an error, since it may or may not mean zero."""
    rewards: list[float] = []
    # A table's header is the line that names the arm's field, and here the rewards play that part.
    for batch in read_batches(source, Fields(arm=column)):
        alike = [name for name in batch.names() if loosely(name) == loosely(column)]
        cells = batch.column(alike[0] if len(alike) == 1 else column)
        if batch.names() and not rewards and all(cell is None for cell in cells):
            raise source.error(
                f"there is no column {quote(column)}; the columns are {listing(batch.names())}; "
                "name the right one with --reward-column"
            )
        mark = decimal_mark_of(list(cells[:1000])) or source.usual_decimal_mark
        for line, record, cell in zip(batch.lines, batch.records(), cells, strict=True):
            try:
                if isinstance(record, Broken):
                    raise InvalidEvent(record.cause)
                value = number("reward", cell, mark) if isinstance(cell, str) else cell
                if value is None:
                    raise InvalidEvent("the reward is empty; write 0 where there was none")
                rewards.append(finite("reward", value))
            except InvalidEvent as error:
                raise source.error(error, line) from None
        if len(rewards) >= _MOST_REWARDS:
            break
    return rewards
