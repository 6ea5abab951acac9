"""From a record to the exposure and the action that it holds, for an experiment with units."""

import functools
from collections.abc import Callable

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import Record, absent, getter
from streaming_ci._base.text import is_empty
from streaming_ci._events import EventChecker
from streaming_ci._join import ActionReader, check_unit

from .cells import number
from .events import ASSIGNMENT, REWARD, Event, EventReader
from .fields import Naming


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
        self._has_ids = self._path != naming.fields.id
        self._actions = ActionReader(
            design,
            naming.source,
            lambda name: find(naming.path(name)) if design.metrics else naming.fields.reward,
            functools.partial(number, decimal_mark=events.decimal_mark),
        )
        self.passed_over = 0  # actions of no metric's kind or by nobody, until someone takes this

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
        values = self._actions.values(record, own=mine or experiment is None, exposure=has_arm)
        unit, exposed = self._unit(record), has_arm and mine
        if exposed and is_empty(unit):
            raise InvalidEvent(absent("unit", self._path, record))
        if not exposed and (values is None or is_empty(unit)):
            self.passed_over += not has_arm
            return []
        unit, time = check_unit(unit, self._path), self._events.time(record, time)
        events = []
        if exposed:
            assignment = self._events.assignment(record) if logged else self._events.arm(record)
            events.append(Event(time, source, offset, ASSIGNMENT, unit, assignment))
        if values is not None:
            id = self._events.id(record) if self._has_ids else None
            events.append(Event(time, source, offset, REWARD, unit, values, id))
        return events
