"""A table of each period's weights, as the split of a log whose rows have no propensities."""

from collections.abc import Sequence
from typing import Any

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.limits import MAX_ARMS
from streaming_ci._base.text import label, listing, quote
from streaming_ci._base.times import DAWN, iso
from streaming_ci._design import Split
from streaming_ci._events import finite

from .._batches import Fields, Note, OpenSource, Source, as_vector, loosely
from .._reading import number, read_times

_TIME_COLUMNS = ("timestamp", "start", "from", "date", "time", "datetime")
_WEIGHT_COLUMNS = ("weight", "weights", "propensity", "propensities", "probability")
_OTHER_COLUMNS = ("end", "to", "until", "period", "day", "week", "id", "index", "version")
_ROUNDING = 0.03


def read_periods(table: Source, fields: Fields, listed: Sequence[str], note: Note) -> Split:
    """Read a table of weights as a dated split.

    A row has a period's start, and a column for each arm, a mapping, or one arm's weight.
    The weights in a list are those of the `listed` arms, or else of 0, 1 and so on.
    """
    in_header = Fields(arm=fields.arm, timestamp=fields.timestamp)
    with table.open(in_header, note, lambda read: None) as source:
        weights = _by_start(source, fields, listed)
    split = Split(tuple(sorted(weights)), tuple(weights[start] for start in sorted(weights)))
    if not 2 <= len(split.arms) <= MAX_ARMS:
        raise source.error(f"it must have 2 to {MAX_ARMS:,} arms")
    for start, own in weights.items():
        total = sum(own.values())
        if min(abs(total - 1), abs(total / 100 - 1)) > _ROUNDING:  # some column may be no arm's
            raise source.error(
                f"the weights of {listing(split.arms)} from {iso(start)} sum to {total:g}, and "
                "must sum to 1 or 100; leave out any other column"
            )
    return split


def _by_start(
    source: OpenSource, fields: Fields, listed: Sequence[str]
) -> dict[int, dict[str, float]]:
    weights: dict[int, dict[str, float]] = {}
    for batch in source.batches:
        names = {loosely(name): name for name in batch.names()}
        usual = loosely(fields.timestamp), *_TIME_COLUMNS
        time = next((names[each] for each in usual if each in names), None)
        if time is None:
            raise source.error(
                "no column has each period's start; call it timestamp. The columns are "
                f"{listing(batch.names())}"
            )
        starts, _, faults, *_ = read_times(batch.column(time), fields)
        faults |= batch.faults
        for row, start in enumerate(starts.tolist()):
            try:
                if row in faults or start == DAWN:
                    raise faults.get(row) or InvalidEvent("the period has no start")
                mark = source.usual_decimal_mark or ","
                own = _weights(batch.record(row), time, fields, listed, mark)
                if own.keys() & weights.setdefault(start, {}).keys():
                    raise InvalidEvent("an earlier row has this period and arm too")
                weights[start] |= own
            except InvalidEvent as error:
                raise source.error(error, int(batch.lines[row])) from None
    return weights


def _weights(
    row: dict[str, Any], time: str, fields: Fields, listed: Sequence[str], decimal_mark: str
) -> dict[str, float]:
    cells = {loosely(name): cell for name, cell in row.items()}
    given = next((as_vector(cells[name]) for name in _WEIGHT_COLUMNS if name in cells), None)
    if loosely(fields.arm) in cells:
        given = {cells[loosely(fields.arm)]: given}
    elif isinstance(given, list):
        if listed and len(listed) != len(given):
            raise InvalidEvent(f"there are {len(given)} weights for {len(listed)} arms")
        given = dict(zip(listed or range(len(given)), given, strict=True))
    elif not isinstance(given, dict):
        prefixed = {
            name.removeprefix(fields.propensity_prefix): cell
            for name, cell in row.items()
            if name.startswith(fields.propensity_prefix)
        }
        given = prefixed or {
            name: cell
            for name, cell in row.items()
            if name != time
            and loosely(name) not in _OTHER_COLUMNS
            and not name.startswith("(column")
        }
    weights = {}
    for arm, cell in given.items():
        name = f"the weight of {quote(arm)}"
        weights[label(arm)] = finite(name, number(name, cell, decimal_mark) or 0.0)
        if weights[label(arm)] < 0:
            raise InvalidEvent(f"{name} is negative")
    return weights
