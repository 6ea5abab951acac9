"""A table of each period's weights, for a log whose rows have no propensities."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from streaming_ci._base.errors import InvalidDesign, InvalidEvent
from streaming_ci._base.limits import MAX_ARMS
from streaming_ci._base.text import label, listing, quote
from streaming_ci._base.times import DAWN, SECOND, iso
from streaming_ci._events import finite

from .._batches import Batch, Column, Fields, Spelling, as_vector, from_numpy, loosely, taken
from .._reading import number, read_times
from .formats import read_batches
from .parts import find_parts
from .source import Source

_TIME_COLUMNS = ("timestamp", "start", "from", "date", "time", "datetime")
_WEIGHT_COLUMNS = ("weight", "weights", "propensity", "propensities", "probability")
_OTHER_COLUMNS = ("end", "to", "until", "period", "day", "week", "id", "index", "version")
_MOST_CELLS = 5_000_000
_ROUNDING = 0.03
_LONGEST_PERIOD = 3650 * 86400 * SECOND


class Periods:
    """A row has a period's start, and a column for each arm, a mapping, or one arm's weight."""

    @classmethod
    def read(
        cls, path: str, spelling: Spelling, listed: Sequence[str], note: Callable[[str], None]
    ) -> Self:
        first, *others = find_parts([path])
        if others:
            raise InvalidDesign(f"--period-weights takes one table, and {path} holds several")
        with first.open() as stream:
            return cls(
                Source(first.name, stream, lambda message, *_: note(message)), spelling, listed
            )

    def __init__(self, source: Source, spelling: Spelling, listed: Sequence[str]) -> None:
        """The weights in a list are those of the `listed` arms, or else of 0, 1 and so on."""
        self._name, fields, weights = source.name, spelling.fields, dict[int, dict[str, float]]()
        for batch in read_batches(source, Fields(arm=fields.arm, timestamp=fields.timestamp)):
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
                    own = _weights(
                        batch.record(row), time, fields, listed, source.usual_decimal_mark or ","
                    )
                    if own.keys() & weights.setdefault(start, {}).keys():
                        raise InvalidEvent("an earlier row has this period and arm too")
                    weights[start] |= own
                except InvalidEvent as error:
                    raise source.error(error, int(batch.lines[row])) from None
        self.arms = list({arm: None for own in weights.values() for arm in own})
        if not 2 <= len(self.arms) <= MAX_ARMS or len(self.arms) * len(weights) > _MOST_CELLS:
            raise source.error(
                f"it must have 2 to {MAX_ARMS:,} arms, and at most {_MOST_CELLS:,} weights"
            )
        self._starts = np.array(sorted(weights))
        table = np.array(
            [[weights[start].get(arm, 0.0) for arm in self.arms] for start in self._starts.tolist()]
        )
        for start, total in zip(self._starts.tolist(), table.sum(axis=1), strict=True):
            if min(abs(total - 1), abs(total / 100 - 1)) > _ROUNDING:  # some column may be no arm's
                raise source.error(
                    f"the weights of {listing(self.arms)} from {iso(start)} sum to {total:g}, and "
                    "must sum to 1 or 100; leave out any other column"
                )
        shares = table / table.sum(axis=1, keepdims=True)
        self._vectors = pa.StructArray.from_arrays(list(map(from_numpy, shares.T)), self.arms)

    def attach(self, batch: Batch, spelling: Spelling) -> Batch:
        """Give each row that has an arm the propensities of the last period that had begun."""
        fields, has_arm = spelling.fields, ~batch.column(spelling.fields.arm).empty()
        moments, _, unread, *_ = read_times(batch.column(fields.timestamp), fields)
        batch.faults.add(unread.among(has_arm))
        periods = self._starts.searchsorted(moments, "right") - 1
        batch.faults.flag(
            has_arm & (moments == DAWN),
            lambda _: InvalidEvent("the row has no timestamp, to find its period by"),
        )
        batch.faults.flag(
            has_arm & (periods < 0),
            lambda _: InvalidEvent(f"the row is from before the first period of {self._name}"),
        )
        far = InvalidEvent(
            f"the row is over ten years after its period began; write the starts in {self._name} "
            "as ISO times, and not as a spreadsheet's day numbers"
        )
        batch.faults.flag(
            has_arm & (moments - self._starts[periods] > _LONGEST_PERIOD), lambda _: far
        )
        return batch.with_column(
            fields.propensities, Column(taken(self._vectors, periods.clip(0), has_arm))
        )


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
