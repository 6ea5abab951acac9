"""From its rows to exposures and actions, for an experiment that counts units."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from streaming_ci._base.arrays import Floats, Mask
from streaming_ci._base.text import quote
from streaming_ci._base.times import DAWN
from streaming_ci._events import OutOfPlay, invalid_rows
from streaming_ci._join import NO_ARM, MetricRule

from .._batches import Faults, Spelling, present, taken
from .._reading import Records
from .arms import outside_rows
from .assignments import AssignmentReader
from .events import ASSIGNMENT, REWARD, Checked, Events, NumberField
from .identities import Pairs, read_ids
from .rules import Recipient, UnitRows


@dataclass
class _Naming:
    """How many events of one kind have had an id so far, and how many have not."""

    named: int = 0
    unnamed: int = 0

    def count(self, has_id: Mask) -> None:
        named = int(np.count_nonzero(has_id))
        self.named += named
        self.unnamed += len(has_id) - named

    def are_all_unnamed(self, least: int) -> bool:
        return not self.named and self.unnamed >= least


class UnitReader:
    def __init__(self, recipient: Recipient, spelling: Spelling) -> None:
        design, fields = recipient.checker.design, spelling.fields
        self._name, self._spelling = design.name, spelling
        self._design = design
        self._unit = str(recipient.rules.unit)
        self._path = spelling.unit_path(self._unit)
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
        self._actions, self._exposures = _Naming(), _Naming()

    @property
    def number_fields(self) -> set[NumberField]:
        rules = [rule for rule in self._rules if rule.reads(self._spelling.source)]
        fields = {NumberField(rule.path) for rule in rules if rule.path is not None}
        return fields | self._assignments.number_fields

    def lacks_units(self, least: int) -> str | None:
        """Give a message if at least so many exposures or actions came, and none had a unit."""
        if self._exposures.are_all_unnamed(least):
            found = f"{self._exposures.unnamed:,} records are exposures of {quote(self._name)}"
        elif self._actions.are_all_unnamed(least):
            found = f"{self._actions.unnamed:,} actions match a metric of {quote(self._name)}"
        else:
            return None
        return (
            f"{found}, but none has the unit field {quote(self._path)}; name its own under "
            f"[sources.{self._spelling.source or 'NAME'}]"
        )

    def read(self, records: Records, rows: UnitRows) -> Checked:
        """Give the rows' events: a row's exposure, then its further links, then its action.

        A row whose fault is one metric's value still gives its events, for the other metrics.
        """
        values, bad_values = self._values(records, rows)
        matched = np.asarray(~np.isnan(values).all(axis=1))
        ids, times = read_ids(records, self._unit), records.timestamps
        outside = rows.exposures.copy()
        if outside.any():
            outside &= outside_rows(records, self._design)
        exposures = rows.exposures & ~outside
        may_link = present(ids.aliases) | ids.hidden_links
        links = rows.usable & may_link & ~exposures & ~matched
        faults = Faults(times.faults | ids.faults).among(exposures | matched | links)

        def events(kind: int, mask: Mask, numbers: Floats) -> Events:
            at = np.flatnonzero(mask)
            kinds = np.full(len(at), kind)
            found = Events.of(at, times.values[at], kinds, taken(ids.units, at), numbers)
            return found._replace(aliases=taken(ids.aliases, at))

        has_id = present(ids.units)
        first = exposures & has_id & (records.has_propensities | (self._design.split is not None))
        assigned = self._assignments.read(records, at := np.flatnonzero(first))
        rounding = np.zeros(len(records))
        rounding[first] = assigned.rounding
        # A later exposure is its arm alone. It needs no propensities, and that arm's may be 0.
        first[at[[row for row, it in assigned.faults.items() if isinstance(it, OutOfPlay)]]] = False
        faults.add(assigned.faults.among(first[at]), at)
        later = exposures & ~first
        arms, bad_arms = self._assignments.arms(records.batch.select(later))
        faults.add(bad_arms, np.flatnonzero(later))

        actions, action_ids = events(REWARD, matched, values[matched]), records.ids(self._id)
        faults.add(action_ids.faults.among(matched))
        self._exposures.count(has_id[exposures])
        self._actions.count(has_id[matched])
        found = Events.joined(
            [
                events(ASSIGNMENT, first, assigned.numbers[first[at], len(self._rules) :]),
                events(ASSIGNMENT, later, arms[:, None].astype(np.float64)),
                _outside_events(records, outside),
                _link_events(records, ids.further, rows.usable),
                actions._replace(action_ids=taken(action_ids.values, actions.rows)),
                events(REWARD, links, np.empty((int(links.sum()), 0))),
            ]
        )
        found = found.select(faults.clear_of(len(records))[found.rows])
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
                wanted, hidden = self._passing(rule, records, wanted)
                faults.add(hidden)
                table[wanted, place], bad = _worth(rule, records, wanted)
                faults.add(bad)
        return table, faults

    def _passing(self, rule: MetricRule, records: Records, rows: Mask) -> tuple[Mask, Faults]:
        """Give the rows that pass a metric's tests, and the faults of those that may pass them."""
        hidden = Faults()
        for name, accepts in rule.tests.items():
            path = self._spelling.path(name)
            unreadable = records.unreadable(path)
            rows = rows & (records.where(path, accepts) | ~unreadable.clear_of(len(records)))
            hidden.add(unreadable)
        return rows & hidden.clear_of(len(records)), hidden.among(rows)


def _outside_events(records: Records, outside: Mask) -> Events:
    """Make the events that count the flag's calls for outsiders. One with no time is no loss."""
    rows = np.flatnonzero(outside & (records.times != DAWN))
    return Events.of(
        rows,
        records.timestamps.values[rows],
        np.full(len(rows), ASSIGNMENT),
        pa.nulls(len(rows), pa.string()),
        np.full((len(rows), 1), NO_ARM, np.float64),
    )


def _link_events(records: Records, pairs: Pairs, usable: Mask) -> Events:
    times, kinds = records.timestamps.values[pairs.rows], np.full(len(pairs.rows), REWARD)
    events = Events.of(pairs.rows, times, kinds, pairs.ids, np.empty((len(pairs.rows), 0)))
    return events._replace(aliases=pairs.aliases).select(usable[pairs.rows])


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
