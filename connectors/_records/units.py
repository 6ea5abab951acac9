"""From a batch to its exposures and actions, for an experiment with units."""

import functools
import math

import numpy as np

from streaming_ci._base.arrays import Floats, Mask
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import absent
from streaming_ci._base.text import quote
from streaming_ci._events import EventChecker
from streaming_ci._join import MetricRule, optional_unit

from .arrow import present, taken
from .assignments import AssignmentReader
from .batch import Batch
from .casts import ids, times
from .cells import number
from .events import ASSIGNMENT, REWARD, Events
from .faults import Faults
from .fields import Dialect, Naming


class UnitReader:
    """Reads one source for one experiment."""

    def __init__(self, checker: EventChecker, unit: str, naming: Naming, dialect: Dialect) -> None:
        design, fields = checker.design, naming.fields
        self._name, self._naming, self._find = design.name, naming, dialect.find
        self._path = dialect.find(naming.renamed.get("unit") or unit)
        # Where the id is the unit, it cannot also tell a retry from a second action.
        self._id = "" if self._path == fields.id else fields.id
        self._number = functools.partial(number, decimal_mark=dialect.decimal_mark)
        self._rules = [
            MetricRule(
                metric,
                metric.value and dialect.find(metric.value) if design.metrics else fields.reward,
            )
            for metric in design.measured
        ]
        self.assignments = AssignmentReader(checker, fields, dialect)
        self._named = self._unnamed = 0

    def lacks_units(self, least: int) -> str | None:
        """A message if at least so many actions have matched a metric, and none had a unit."""
        if self._named or self._unnamed < least:
            return None
        return (
            f"{self._unnamed:,} actions match a metric of {quote(self._name)}, but none has the "
            f"unit field {quote(self._path)}; name its own under "
            f"[sources.{self._naming.source or 'NAME'}]"
        )

    def read(self, batch: Batch, mine: Mask, unaddressed: Mask) -> tuple[Events, Faults, Mask]:
        """The events, the faults, and the rows that are actions of no metric's kind.

        An action is for every experiment, whichever it names, and an exposure for that one alone.
        A row whose fault is one metric's value still gives its events, for the other metrics.
        """
        has_arm, logged = self._naming.roles(batch)
        exposed, readable = has_arm & mine, batch.faults.clear_of(len(batch))
        bad_values = Faults()
        values = self._values(
            batch, readable & (mine | ~logged), mine | unaddressed, has_arm, bad_values
        )
        matched = np.asarray(~np.isnan(values).all(axis=1))

        rows, faults = np.flatnonzero(exposed | matched), Faults()
        part, exposed = batch.select(exposed | matched), exposed[rows]
        units = ids(
            part.column(self._path),
            functools.partial(optional_unit, name=self._path),
            faults,
            strict=True,
        )
        moments = times(part.column(self._naming.fields.timestamp), faults)
        faults.flag(
            exposed & ~present(units),
            lambda row: InvalidEvent(absent("unit", self._path, part.record(row))),
        )
        found = []
        # A later exposure needs no propensities, and is then its arm alone.
        for chosen, whole in ((exposed & logged[rows], True), (exposed & ~logged[rows], False)):
            at, own = np.flatnonzero(chosen), Faults()
            if whole:
                table = self.assignments.read(part.select(chosen), None, own)[:, values.shape[1] :]
            else:
                table = self.assignments.arms(part.select(chosen), own)[:, None].astype(np.float64)
            faults.add(own, at)
            found.append(
                Events.of(at, moments[at], np.full(len(at), ASSIGNMENT), taken(units, at), table)
            )

        at, own = np.flatnonzero(matched[rows]), Faults()
        actors = taken(units, at)
        action_ids = ids(
            part.select(matched[rows]).column(self._id),
            functools.partial(optional_unit, name="id"),
            own,
            strict=True,
        )
        faults.add(own, at)
        self._named += len(at) - actors.null_count
        self._unnamed += actors.null_count
        actions = Events.of(at, moments[at], np.full(len(at), REWARD), actors, values[rows[at]])
        events = Events.joined([*found, actions._replace(action_ids=action_ids)])
        events = events.select(faults.clear_of(len(rows))[events.rows])
        if (np.diff(events.rows) < 0).any():
            events = events.take(np.argsort(events.rows, kind="stable"))

        every = Faults(batch.faults)
        every.add(faults, rows)
        every.add(bad_values)
        return events._replace(rows=rows[events.rows]), every, readable & ~has_arm & ~matched

    def _values(
        self, batch: Batch, offered: Mask, own: Mask, exposure: Mask, faults: Faults
    ) -> Floats:
        """For each metric: NaN where the row is not of its kind, and infinity for a bad value."""
        table = np.full((len(batch), len(self._rules)), np.nan)
        for place, rule in enumerate(self._rules):
            if not rule.reads(self._naming.source):
                continue
            column = batch.column(rule.path or "")
            wanted = offered & rule.admits(own, exposure, ~column.missing())
            for path, accepts in rule.tests.items():
                wanted &= batch.column(self._find(path)).where(accepts)
            rows, bad = np.flatnonzero(wanted), Faults()
            record = batch.record(int(rows[0])) if len(rows) else {}
            read = functools.partial(rule.value, record=record, number=self._number)
            table[rows, place] = column.take(rows).mapped(read, bad, math.inf)
            faults.add(bad, rows)
        return table
