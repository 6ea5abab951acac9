"""From a record to the exposure and the action that it holds, for an experiment with units."""

import functools
from collections.abc import Callable

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import Record, absent, getter
from streaming_ci._base.text import quote
from streaming_ci._events import EventChecker
from streaming_ci._join import ActionReader, BadValue, optional_unit

from .cells import number
from .events import ASSIGNMENT, REWARD, Event, EventReader
from .fields import Naming


class PartlyRead(InvalidEvent):
    """A record that is rejected for one metric's value. Its `events` still serve the others."""

    def __init__(self, cause: Exception, events: list[Event]) -> None:
        super().__init__(str(cause))
        self.events = events


class UnitReader:
    """Reads one source for one experiment. `find` gives a path as the source really spells it."""

    def __init__(
        self,
        checker: EventChecker,
        unit: str,
        naming: Naming,
        events: EventReader,
        find: Callable[[str], str] = str,
    ) -> None:
        design = checker.design
        self._name, self._naming, self._events = design.name, naming, events
        self._path = find(naming.renamed.get("unit") or naming.path(unit))
        self._unit = getter(self._path)
        # Where the id is the unit, it cannot also tell a retry from a second action.
        self._id = getter(naming.fields.id if self._path != naming.fields.id else "")
        self._named = self._unnamed = 0
        self._actions = ActionReader(
            design,
            naming.source,
            lambda name: find(naming.path(name)) if design.metrics else naming.fields.reward,
            functools.partial(number, decimal_mark=events.decimal_mark),
        )
        self.passed_over = 0  # actions of no metric's kind, until someone takes this

    def lacks_units(self, least: int) -> str | None:
        """A message if at least so many actions have matched a metric, and none had a unit."""
        if self._named or self._unnamed < least:
            return None
        return (
            f"{self._unnamed:,} actions match a metric of {quote(self._name)}, but none has the "
            f"unit field {quote(self._path)}; name its own under "
            f"[sources.{self._naming.source or 'NAME'}]"
        )

    def read(
        self, record: Record, experiment: str | None, time: int, source: int, offset: int
    ) -> list[Event]:
        """`experiment` is the one that the record is addressed to, if any.

        An action is for every experiment, whichever it names. An exposure is for that one alone.
        """
        has_arm, mine = self._naming.has_arm(record), experiment == self._name
        logged = has_arm and self._naming.has_propensities(record)
        if logged and not mine:
            return []
        exposed, failure = has_arm and mine, None
        try:
            values = self._actions.values(record, own=mine or experiment is None, exposure=has_arm)
        except BadValue as error:
            values, failure = error.values, error
        if values is None and not exposed:
            self.passed_over += not has_arm
            return []
        unit, time = optional_unit(self._unit(record), self._path), self._events.time(record, time)
        events = []
        if exposed and not unit:
            raise InvalidEvent(absent("unit", self._path, record))
        if exposed:
            assignment = self._events.assignment(record) if logged else self._events.arm(record)
            events.append(Event(time, source, offset, ASSIGNMENT, unit, assignment))
        if values is not None:
            id = optional_unit(self._id(record), "id") or None
            events.append(Event(time, source, offset, REWARD, unit, values, id))
            self._named, self._unnamed = self._named + bool(unit), self._unnamed + (not unit)
        if failure is not None:
            raise PartlyRead(failure, events)
        return events
