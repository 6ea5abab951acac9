"""From a batch of a file or a topic to checked events, for an experiment that goes by ids."""

from typing import Any

import numpy as np

from streaming_ci._base.arrays import Floats, Mask
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import absent
from streaming_ci._base.text import is_empty, quote
from streaming_ci._events import EventChecker, Reward, invalid_rewards
from streaming_ci._join import check_id, check_unit

from .arrow import present
from .assignments import AssignmentReader
from .batch import Batch
from .casts import ids, numbers, times
from .cells import number
from .events import ASSIGNMENT, DEFAULTED, OBSERVATION, REWARD, Events
from .faults import Faults, bare
from .fields import Dialect, Fields
from .vectors import as_vector


class EmptyReward(InvalidEvent):
    """An event lacks its reward, or is only a reward, where there is no reward window."""


class EventReader:
    """`joined` says whether rewards may come apart from assignments. If not, `fill` is what an
    empty reward becomes.
    """

    def __init__(
        self,
        checker: EventChecker,
        fields: Fields,
        dialect: Dialect,
        *,
        joined: bool,
        fill: Reward | None = None,
    ) -> None:
        self._checker, self._fields, self._dialect = checker, fields, dialect
        self._joined, self._fill = joined, fill
        self.assignments = AssignmentReader(checker, fields, dialect)

    def read(self, batch: Batch) -> tuple[Events, Faults]:
        """Each row gives an event or a fault."""
        checker, fields, faults = self._checker, self._fields, Faults(batch.faults)
        rewards, rewarded = self._rewards(batch, faults)
        keys = ids(batch.column(fields.id), _id, faults, strict=False)
        moments = times(batch.column(fields.timestamp), faults)
        has_arm, kinds = ~batch.column(fields.arm).empty(), np.full(len(batch), OBSERVATION)
        if self._fill is not None:
            rewarded &= ~np.isnan(rewards[:, 0])
        if not (has_arm & rewarded).all():
            kinds[~has_arm] = REWARD
            kinds[has_arm & ~rewarded] = ASSIGNMENT if self._joined else DEFAULTED
            self._check_halves(batch, kinds, rewarded, present(keys), faults)
            rewards[~rewarded] = checker.stand_in if self._fill is None else self._fill
            lone = np.flatnonzero(~has_arm & faults.clear_of(len(batch)))
            faults.add(invalid_rewards(checker, rewards[lone]), lone)

        rows, own = np.flatnonzero(has_arm), Faults()
        table = self.assignments.read(batch.select(has_arm), rewards[rows], own)
        faults.add(own, rows)
        used, count = None, rewards.shape[1]
        if ((kinds == REWARD) | (kinds == ASSIGNMENT)).any():
            whole = np.zeros((len(batch), table.shape[1]))
            whole[:, :count], whole[rows] = np.minimum(rewards, checker.caps), table
            table, used = whole, np.empty(whole.shape, np.bool_)
            used[:, :count], used[:, count:] = (kinds != ASSIGNMENT)[:, None], has_arm[:, None]
        events = Events.of(np.arange(len(batch)), moments, kinds, keys, table, used)
        return events.select(faults.clear_of(len(batch))), faults

    def _check_halves(
        self, batch: Batch, kinds: Any, rewarded: Mask, has_id: Mask, faults: Faults
    ) -> None:
        """The rules for a reward without an arm, and for an arm without a reward."""
        fields, lone = self._fields, kinds == REWARD
        could_be = rewarded & has_id & batch.column(fields.propensities).empty()
        faults.flag(
            lone & ~could_be, lambda row: InvalidEvent(absent("arm", fields.arm, batch.record(row)))
        )
        if self._joined:
            needs_id = InvalidEvent("an assignment needs an id, for its reward to find it")
            faults.flag((kinds == ASSIGNMENT) & ~has_id, lambda _: needs_id)
            return
        faults.flag(
            lone,
            lambda _: EmptyReward("this reward comes without an arm, and no reward window is set"),
        )
        if self._fill is None:
            faults.flag(
                kinds == DEFAULTED,
                lambda row: EmptyReward(absent("reward", fields.reward, batch.record(row))),
            )

    def _rewards(self, batch: Batch, faults: Faults) -> tuple[Floats, Mask]:
        """(n, metrics), and the rows that have any.

        Metrics have a field each, or else the reward field maps their names to their values.
        """
        column, mark = batch.column(self._fields.reward), self._dialect.decimal_mark
        metrics = self._checker.design.metrics
        if not metrics:
            values, given = numbers(column, "reward", mark, faults)
            return values[:, None], given
        found = []
        for name, metric in metrics.items():
            what = f"metric {quote(name)}"
            values, given = numbers(
                batch.column(self._dialect.find(metric.value or name)), what, mark, faults
            )
            mapped, in_mapping = numbers(column.child(name), what, mark, faults)
            found.append((np.where(given, values, mapped), given | in_mapping))
        table, has = (np.column_stack(each) for each in zip(*found, strict=True))
        # What is left is a mistake, or the one number of a single metric.
        for row in np.flatnonzero(~has.all(axis=1) & (has.any(axis=1) | ~column.empty())).tolist():
            try:
                own = {name: table[row, at] for at, name in enumerate(metrics) if has[row, at]}
                cell = own if is_empty(column.cell(row)) else as_vector(column.cell(row))
                table[row], has[row] = self._checker.reward(_tidied(cell, mark)), True
            except InvalidEvent as error:
                faults.setdefault(row, bare(error))
        return table, np.asarray(has.all(axis=1))


def _tidied(reward: Any, decimal_mark: str) -> Any:
    if isinstance(reward, dict):
        return {
            name: _tidied(each, decimal_mark) for name, each in reward.items() if each is not None
        }
    return number("reward", reward, decimal_mark) if isinstance(reward, str) else reward


def _id(cell: Any) -> str | None:
    if type(cell) is float:  # one such cell makes floats of a whole column
        return check_unit(cell, "id")
    return None if is_empty(cell) else check_id(cell.strip() if type(cell) is str else cell)
