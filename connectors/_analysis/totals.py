"""Passing over the rows of totals that spreadsheets and dashboards put under a table."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from streaming_ci._base.arrays import Floats
from streaming_ci._base.limits import MAX_ARMS, MAX_REWARD
from streaming_ci._base.text import is_missing, label
from streaming_ci._decision import caution

from .._batches import Batch, Fields, OpenSource
from .._reading import SURELY, decimal_mark_of, numbers, read_times
from .header import SAMPLE
from .labels import names_a_total, rows_by_label

# These may as well name an arm, so the row's reward has to be the sum too.
_MAYBE_TOTAL = re.compile(r"all|overall|combined|both", re.IGNORECASE)
_DASHES = {"-", "--", "\N{EN DASH}", "\N{EM DASH}"}
_MOST_ROWS = 50


class Totals:
    """Holds back a batch's last rows if they look like totals, until it is known that none follow.

    `arms` are those that the user listed. With `has_all_arms`, every event's row has its arm.
    """

    def __init__(
        self, source: OpenSource, fields: Fields, arms: Iterable[str], has_all_arms: bool
    ) -> None:
        self._source = source
        self._fields = fields
        self._listed = set(arms)
        self._has_all_arms = has_all_arms
        self._decimal_mark: str | None = None
        # Of all the rows so far, with those that are held back.
        self._sum = 0.0
        self._rows = 0
        self._rewarded = 0
        self._arms: Counter[str] = Counter()

    def without(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        held: list[Batch] = []
        for batch in batches:
            if not batch.is_table:
                yield batch
                continue
            rewards = self._count(batch)
            end = len(batch)
            while end > max(len(batch) - _MOST_ROWS, 0) and self._is_total(batch, end - 1, rewards):
                end -= 1
            if end:
                yield from held
                held = []
                yield batch.take(np.arange(end))
            if end < len(batch):
                held.append(batch.take(np.arange(end, len(batch))))
        if held:
            self._note(held)

    def _count(self, batch: Batch) -> Floats:
        rewards = self._rewards(batch)
        self._sum += float(rewards.sum())
        self._rows += len(batch)
        self._rewarded += int(np.count_nonzero(rewards))
        if len(self._arms) <= MAX_ARMS:  # else it is no column of arms
            self._arms.update(rows_by_label(batch, self._fields.arm))
        return rewards

    def _rewards(self, batch: Batch) -> Floats:
        column = batch.column(self._fields.reward)
        if self._decimal_mark is None:
            mark = decimal_mark_of(column.values(0, SAMPLE)) or self._source.usual_decimal_mark
            self._decimal_mark = mark or ","
        mark = self._decimal_mark
        values, _, faults = numbers(column, "reward", mark)
        if faults:  # a sum may have a thousands separator where no other number has one
            values = numbers(column, "reward", mark + SURELY).values
        return np.where(np.abs(values) < MAX_REWARD, values, 0.0)

    def _is_total(self, batch: Batch, row: int, rewards: Floats) -> bool:
        """Say whether a row is marked as one, in a way that no event's row could be."""
        one = batch.take(np.array([row]))
        arm, time = one.column(self._fields.arm).cell(0), one.column(self._fields.timestamp)
        if names_a_total(time.cell(0)):
            return True
        is_sum = self._rewarded > 2 and _are_close(rewards[row], self._sum - rewards[row])
        if is_missing(arm) or (isinstance(arm, str) and arm.strip() in _DASHES):
            if read_times(time, self._fields).given[0]:
                return False
            is_marked = any(map(names_a_total, one.record(0).values()))
            return is_marked or (is_sum and self._has_all_arms)
        if label(arm) in self._listed or self._arms[label(arm)] > 1:
            return False
        if names_a_total(arm):  # where each arm has one row, this may be another arm's
            return is_sum or self._rows > len(self._arms)
        return is_sum and bool(_MAYBE_TOTAL.fullmatch(label(arm)))

    def _note(self, held: list[Batch]) -> None:
        """Tell the user. It is a doubt, unless the totals are those of the rows above."""
        source, first, last = self._source, held[0].lines[0], held[-1].lines[-1]
        where = f"{source.unit} {first}" if first == last else f"{source.unit}s {first} to {last}"
        message = f"{source.name}: the totals in {where} were passed over."
        totals = np.concatenate(list(map(self._rewards, held)))
        above = self._sum - totals.sum()
        if any(_are_close(each, above) for each in (*totals, totals.sum())):
            source.note(message)
        else:
            source.note(caution("unread_input", cause=message))


def _are_close(total: float, above: float) -> bool:
    return bool(total) and math.isclose(total, above, rel_tol=1e-6, abs_tol=0.005)
