"""From its rows to exposures and actions, for an experiment that counts units."""

import re
from typing import Any

import numpy as np
import pyarrow.compute as pc

from streaming_ci._base.arrays import Floats, Mask
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import absent
from streaming_ci._base.text import label, quote
from streaming_ci._events import OutOfPlay, invalid_rows
from streaming_ci._join import MetricRule

from .._batches import Faults, Spelling, taken
from .._reading import Converted, Records
from .assignments import AssignmentReader
from .events import ASSIGNMENT, REWARD, Checked, Events, NumberField
from .rules import Recipient, UnitRows

_NO_ARM = re.compile(r"false|holdout-\d+", re.IGNORECASE)


def is_no_arm(value: Any) -> bool:
    """What a flag gives a user who is outside its rollout, or held out."""
    return bool(_NO_ARM.fullmatch(label(value)))


class UnitReader:
    def __init__(self, recipient: Recipient, spelling: Spelling) -> None:
        design, fields = recipient.checker.design, spelling.fields
        self._name, self._spelling = design.name, spelling
        self._design = design
        self._path, self._alias = spelling.unit_paths(str(recipient.rules.unit))
        # Where the id is the unit, it cannot also tell a retry from a second action.
        self._id = "" if self._path == fields.id else fields.id
        self._rules = [
            MetricRule(
                metric,
                metric.value and spelling.path(metric.value) if design.metrics else fields.reward,
            )
            for metric in design.measured
        ]
        self._assignments = AssignmentReader(recipient.checker, spelling)
        self._reward_paths = spelling.reward_paths(design)
        self._named = self._unnamed = 0

    @property
    def number_fields(self) -> set[NumberField]:
        rules = [rule for rule in self._rules if rule.reads(self._spelling.source)]
        fields = {NumberField(rule.path) for rule in rules if rule.path is not None}
        return fields | self._assignments.number_fields

    def lacks_units(self, least: int) -> str | None:
        """A message if at least so many actions have matched a metric, and none had a unit."""
        if self._named or self._unnamed < least:
            return None
        return (
            f"{self._unnamed:,} actions match a metric of {quote(self._name)}, but none has the "
            f"unit field {quote(self._path)}; name its own under "
            f"[sources.{self._spelling.source or 'NAME'}]"
        )

    def read(self, records: Records, rows: UnitRows) -> Checked:
        """A row whose fault is one metric's value still gives its events, for the other metrics."""
        values, bad_values = self._values(records, rows)
        matched = np.asarray(~np.isnan(values).all(axis=1))
        (units, aliases), times, batch = self._ids(records), records.timestamps, records.batch
        exposures = rows.exposures & ~self._is_outside(records)
        links = rows.usable & aliases.given & ~exposures & ~matched
        faults = Faults(times.faults | units.faults).among(exposures | matched | links)
        faults.flag(
            exposures & ~units.given,
            lambda row: InvalidEvent(absent("unit", self._path, batch.record(row))),
        )

        def events(kind: int, mask: Mask, numbers: Floats) -> Events:
            at = np.flatnonzero(mask)
            kinds = np.full(len(at), kind)
            found = Events.of(at, times.values[at], kinds, taken(units.values, at), numbers)
            return found._replace(aliases=taken(aliases.values, at))

        first = exposures & (records.has_propensities | (self._design.split is not None))
        assigned = self._assignments.read(records, at := np.flatnonzero(first))
        rounding = np.zeros(len(batch))
        rounding[first] = assigned.rounding
        # A later exposure is its arm alone. It needs no propensities, and that arm's may be 0.
        first[at[[row for row, it in assigned.faults.items() if isinstance(it, OutOfPlay)]]] = False
        faults.add(assigned.faults.among(first[at]), at)
        later = exposures & ~first
        arms, bad_arms = self._assignments.arms(batch.select(later))
        faults.add(bad_arms, np.flatnonzero(later))

        actions, ids = events(REWARD, matched, values[matched]), records.ids(self._id)
        faults.add(ids.faults.among(matched))
        self._named += actions.size - actions.ids.null_count
        self._unnamed += actions.ids.null_count
        found = Events.joined(
            [
                events(ASSIGNMENT, first, assigned.numbers[first[at], len(self._rules) :]),
                events(ASSIGNMENT, later, arms[:, None].astype(np.float64)),
                actions._replace(action_ids=taken(ids.values, actions.rows)),
                events(REWARD, links, np.empty((int(links.sum()), 0))),
            ]
        )
        found = found.select(faults.clear_of(len(batch))[found.rows])
        faults.add(bad_values)
        return Checked(found, faults, rounding, rows.actions & ~records.has_arm & ~matched)

    def _ids(self, records: Records) -> tuple[Converted, Converted]:
        """Each row's id, from either field, and its second one if it has two."""
        units, aliases = records.ids(self._path), records.ids(self._alias)
        if not (aliases.given.any() or aliases.faults):
            return units, aliases
        both, faults = units.given & aliases.given, Faults(aliases.faults | units.faults)
        either = Converted(
            pc.coalesce(units.values, aliases.values), units.given | aliases.given, faults
        )
        return either, Converted(taken(aliases.values, np.arange(len(both)), both), both, faults)

    def _is_outside(self, records: Records) -> Mask:
        """An analytics stream also logs the flag for users who are not in the experiment."""
        if not self._spelling.exposure:
            return np.zeros(len(records), np.bool_)
        arms, own = records.column(self._spelling.fields.arm), self._design.positions
        return arms.where(lambda arm: is_no_arm(arm) and label(arm) not in own)

    def _values(self, records: Records, rows: UnitRows) -> tuple[Floats, Faults]:
        """For each metric: NaN where the row is not of its kind, and infinity for a bad value."""
        table, faults = np.full((len(records), len(self._rules)), np.nan), Faults()
        left_out = records.left_out(self._reward_paths)
        for place, rule in enumerate(self._rules):
            if rule.reads(self._spelling.source):
                has_value = records.has(rule.path or "") & ~left_out
                wanted = rows.actions & rule.admits(rows.own, records.has_arm, has_value)
                for path, accepts in rule.tests.items():
                    wanted &= records.where(self._spelling.path(path), accepts)
                table[wanted, place], bad = _worth(rule, records, wanted)
                faults.add(bad)
        return table, faults


def _worth(rule: MetricRule, records: Records, wanted: Mask) -> tuple[Floats | float, Faults]:
    if rule.path is None or not wanted.any():
        return 1.0, Faults()
    rows, (values, given, unread) = np.flatnonzero(wanted), records.numbers(rule.name, rule.path)
    if rule.default is not None:
        is_empty = np.isnan(values) & unread.clear_of(len(records))
        values = np.where(is_empty, rule.default, values)
    record = records.batch.record(int(rows[given[rows].argmin()]))

    def check(row: int) -> None:
        if row in unread:
            raise rule.error(unread[row])
        rule.check(values.item(row) if given[row] else None, record)

    own = values[rows]
    faults = Faults(invalid_rows(check, rows[[own.argmin(), own.argmax()]], rows))
    return np.where(faults.clear_of(len(records))[rows], rule.worth(own), np.inf), faults
