"""From its rows to exposures and actions, for an experiment that counts units."""

import numpy as np

from streaming_ci._base.arrays import Floats, Mask
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import absent
from streaming_ci._base.text import quote
from streaming_ci._events import OutOfPlay, invalid_rows
from streaming_ci._join import MetricRule

from .._batches import Faults, Spelling, taken
from .._reading import Records
from .assignments import AssignmentReader
from .events import ASSIGNMENT, REWARD, Checked, Events
from .rules import Recipient, UnitRows


class UnitReader:
    def __init__(self, recipient: Recipient, spelling: Spelling) -> None:
        design, fields = recipient.checker.design, spelling.fields
        self._name, self._spelling = design.name, spelling
        self._path = spelling.path(spelling.renamed.get("unit") or str(recipient.rules.unit))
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
        units, times, batch = records.ids(self._path), records.timestamps, records.batch
        faults = Faults(times.faults | units.faults).among(rows.exposures | matched)
        faults.flag(
            rows.exposures & ~units.given,
            lambda row: InvalidEvent(absent("unit", self._path, batch.record(row))),
        )

        def events(kind: int, mask: Mask, numbers: Floats) -> Events:
            at = np.flatnonzero(mask)
            kinds = np.full(len(at), kind)
            return Events.of(at, times.values[at], kinds, taken(units.values, at), numbers)

        first = rows.exposures & records.has_propensities
        at, assigned = np.flatnonzero(first), self._assignments.read(batch.select(first))
        rounding = np.zeros(len(batch))
        rounding[first] = assigned.rounding
        # A later exposure is its arm alone. It needs no propensities, and that arm's may be 0.
        first[at[[row for row, it in assigned.faults.items() if isinstance(it, OutOfPlay)]]] = False
        faults.add(assigned.faults.among(first[at]), at)
        later = rows.exposures & ~first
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
            ]
        )
        found = found.select(faults.clear_of(len(batch))[found.rows])
        faults.add(bad_values)
        return Checked(found, faults, rounding, rows.actions & ~records.has_arm & ~matched)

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
    record = records.batch.record(int(rows[given[rows].argmin()]))

    def check(row: int) -> None:
        if row in unread:
            raise rule.error(unread[row])
        rule.check(values.item(row) if given[row] else None, record)

    own = values[rows]
    faults = Faults(invalid_rows(check, rows[[own.argmin(), own.argmax()]], rows))
    return np.where(faults.clear_of(len(records))[rows], rule.worth(own), np.inf), faults
