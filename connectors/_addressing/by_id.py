"""From its rows to observations, assignments and rewards, for an experiment that goes by ids."""

from typing import Any

import numpy as np

from streaming_ci._base.arrays import Floats, Mask, Whole
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import absent
from streaming_ci._base.text import is_empty, quote
from streaming_ci._events import invalid_rewards

from .._batches import Batch, Faults, Spelling, as_vector, bare
from .._reading import Records, number
from .arms import outside_rows
from .assignments import AssignmentReader
from .events import ASSIGNMENT, DEFAULTED, OBSERVATION, REWARD, Checked, Events, NumberField
from .rules import Recipient


class EmptyReward(InvalidEvent):
    """An event lacks its reward, or is only a reward, where there is no reward window."""


class IdReader:
    def __init__(self, recipient: Recipient, spelling: Spelling) -> None:
        self._checker, self._spelling, self._fields = recipient.checker, spelling, spelling.fields
        self._joined, self._fill = recipient.rules.joins_by_id, recipient.fill
        self._assignments = AssignmentReader(recipient.checker, spelling)

    @property
    def number_fields(self) -> set[NumberField]:
        path, *own_paths = self._spelling.reward_paths(self._checker.design)
        fields = {NumberField(path)}
        if metrics := self._checker.design.rewards:
            fields = {*map(NumberField, own_paths), *(NumberField(path, name) for name in metrics)}
        return fields | self._assignments.number_fields

    def read(self, records: Records, rows: Whole) -> Checked:
        """Each of the rows gives an event or a fault, unless it is of an outsider."""
        if self._joined:  # the rows that are no exposures are then rewards
            return self._read(records, rows)
        outside = outside_rows(records, self._checker.design) | ~records.may_be_exposure
        if not outside.any():
            return self._read(records, rows)
        passed_over = np.zeros(len(records), np.bool_)
        passed_over[rows] = outside[rows]
        return self._read(records, rows[~outside[rows]])._replace(passed_over=passed_over)

    def _read(self, records: Records, rows: Whole) -> Checked:
        checker, batch, has_arm = self._checker, records.batch.take(rows), records.has_arm[rows]
        rewards, rewarded, faults = self._rewards(records, rows)
        ids, times = records.ids(self._fields.id).take(rows), records.timestamps.take(rows)
        faults.add(times.faults | ids.faults)
        kinds = np.full(len(rows), OBSERVATION)
        if self._fill is not None:
            rewarded = rewarded & ~np.isnan(rewards[:, 0])
        if not (has_arm & rewarded).all():
            kinds[~has_arm] = REWARD
            kinds[has_arm & ~rewarded] = ASSIGNMENT if self._joined else DEFAULTED
            self._check_halves(batch, kinds, rewarded, ids.given, faults)
            empty = checker.stand_in if self._fill is None else self._fill
            rewards = np.where(rewarded[:, None], rewards, empty)
            lone = np.flatnonzero(~has_arm & faults.clear_of(len(rows)))
            faults.add(invalid_rewards(checker, rewards[lone]), lone)

        armed = np.flatnonzero(has_arm)
        assigned = self._assignments.read(records, rows[armed], rewards[armed])
        faults.add(assigned.faults, armed)
        table, used, count = assigned.numbers, None, rewards.shape[1]
        if ((kinds == REWARD) | (kinds == ASSIGNMENT)).any():
            table = np.zeros((len(rows), table.shape[1]))
            table[:, :count], table[armed] = np.minimum(rewards, checker.caps), assigned.numbers
            used = np.empty(table.shape, np.bool_)
            used[:, :count], used[:, count:] = (kinds != ASSIGNMENT)[:, None], has_arm[:, None]
        events = Events.of(rows, times.values, kinds, ids.values, table, used)
        rounding, by_row = np.zeros(len(records)), Faults()
        rounding[rows[armed]] = assigned.rounding
        by_row.add(faults, rows)
        return Checked(events.select(faults.clear_of(len(rows))), by_row, rounding)

    def _check_halves(
        self, batch: Batch, kinds: Any, rewarded: Mask, has_id: Mask, faults: Faults
    ) -> None:
        """The rules for a reward without an arm, and for an arm without a reward."""
        fields, lone = self._fields, kinds == REWARD
        could_be = rewarded & has_id & batch.column(fields.propensities).missing()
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

    def _rewards(self, records: Records, rows: Whole) -> tuple[Floats, Mask, Faults]:
        """(n, metrics), and the rows that have any.

        Metrics have a field each, or else the reward field maps their names to their values.
        """
        path, *own_paths = paths = self._spelling.reward_paths(self._checker.design)
        # Where rewards come apart, a zero that was left out must not pass for the real reward.
        wanted = ~(records.left_out(paths)[rows] & self._joined)
        if not (metrics := self._checker.design.rewards):
            values, given, faults = records.numbers("reward", path).take(rows)
            return values[:, None], given & wanted, Faults(faults)
        found, faults, column = [], Faults(), records.column(path).take(rows)
        for name, own_path in zip(metrics, own_paths, strict=True):
            own = records.numbers(f"metric {quote(name)}", own_path).take(rows)
            mapped = records.numbers(f"metric {quote(name)}", path, name).take(rows)
            found.append((np.where(own.given, own.values, mapped.values), own.given | mapped.given))
            faults.add(mapped.faults | own.faults)
        table, has = (np.column_stack(each) for each in zip(*found, strict=True))
        # A row with no reward at all may be waiting for one, or have the experiment's default.
        is_final = not self._joined and self._fill is None
        complete = has.any(axis=1) | (is_final & records.has_arm[rows] & column.missing())
        for place, metric in enumerate(metrics.values()):
            if metric.default is not None:
                table[complete & np.isnan(table[:, place]), place] = metric.default
                has[complete, place] = True
        # What is left is a mistake, or the one number of a single metric.
        left = wanted & ~has.all(axis=1) & (has.any(axis=1) | ~column.empty())
        for row in np.flatnonzero(left).tolist():
            try:
                some = {name: table[row, at] for at, name in enumerate(metrics) if has[row, at]}
                cell = some if is_empty(column.cell(row)) else as_vector(column.cell(row))
                reward = _tidied(cell, self._spelling.decimal_mark)
                table[row], has[row] = self._checker.reward(reward), True
            except InvalidEvent as error:
                faults.setdefault(row, bare(error))
        return table, wanted & has.all(axis=1), faults


def _tidied(reward: Any, decimal_mark: str) -> Any:
    if isinstance(reward, dict):
        return {
            name: _tidied(each, decimal_mark) for name, each in reward.items() if each is not None
        }
    return number("reward", reward, decimal_mark)
