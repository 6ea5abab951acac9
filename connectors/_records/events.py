"""From a record to a checked event."""

import struct
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import msgspec

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.limits import LEAST_SUM
from streaming_ci._base.paths import Record, absent, getter
from streaming_ci._base.text import is_empty, label, quote
from streaming_ci._base.times import instant
from streaming_ci._events import EventChecker, Reward
from streaming_ci._join import check_id

from . import cells as _cells
from .decoding import decode
from .fields import Fields, loosely

# Kafka state stores these numbers. DEFAULTED is an observation whose empty reward was filled in.
OBSERVATION, ASSIGNMENT, REWARD, DEFAULTED = range(4)
_POSITION = struct.Struct("<d")


class Event(msgspec.Struct, array_like=True, order=True, gc=False):
    """Events sort by time, source and offset. Kafka state stores the fields in this order."""

    time: int
    source: int
    offset: int
    kind: int
    id: str | None  # or the unit
    payload: bytes | float  # packed for the join; in format 1 a reward was a number
    action_id: str | None = None


class Sparse(dict[str, Any]):
    """Propensities in which an arm that is left out has probability 0."""


class EmptyReward(InvalidEvent):
    """An event lacks its reward, or is only a reward, where there is no reward window."""


class EventReader:
    """Reads the records of one experiment.

    `joined` says whether rewards may come apart from assignments. If not, `fill` is what an empty
    reward becomes. `columns` names each arm's propensity column, if it is not prefix and label.
    With `only_chosen`, the chosen arm's field is read whatever else a record has. `find` gives the
    path of a metric's value.
    """

    def __init__(
        self,
        checker: EventChecker,
        fields: Fields,
        *,
        joined: bool,
        fill: Reward | None = None,
        columns: Mapping[str, str] | None = None,
        decimal_mark: str = ".",
        only_chosen: bool = False,
        find: Callable[[str], str] = str,
    ) -> None:
        self._checker = checker
        self._fields = fields
        self._joined = joined
        self._fill = fill
        self.decimal_mark = decimal_mark
        self._positions = checker.design.positions
        self._arms = [str(arm) for arm in checker.design.arms]
        self._arm, self._reward = getter(fields.arm), getter(fields.reward)
        self._metrics = {
            name: getter(find(metric.value or name))
            for name, metric in checker.design.metrics.items()
        }
        self._policies, self._segment = getter(fields.policies), getter(fields.segment)
        self._choices = {
            name: getter(find(fields.policy_prefix + name)) for name in checker.design.policies
        }
        self._id, self._timestamp = getter(fields.id), getter(fields.timestamp)
        self._vector, self._chosen = getter(fields.propensities), getter(fields.propensity)
        self.columns = [
            (columns or {}).get(arm, fields.propensity_prefix + arm) for arm in self._arms
        ]
        if only_chosen:
            self._vector, self.columns = lambda record: None, []
        self._columns = [getter(column) for column in self.columns]
        # Spellings that differ from a header's only in case or spacing, where that is unambiguous.
        self._loose = {loosely(arm): arm for arm in columns or ()}
        if len(self._loose) < len(columns or ()):
            self._loose = {}

    def read(self, record: Record, time: int, source: int, offset: int) -> Event:
        """The event, or InvalidEvent. `time` stands in for a missing timestamp."""
        arm, reward = self._arm(record), self._reward(record)
        if self._metrics:
            reward = self._metric_values(record, reward)
        elif type(reward) is str:
            reward = _cells.number("reward", reward, self.decimal_mark)
        id, time = self.id(record), self.time(record, time)
        if type(arm) is not str or arm not in self._positions:
            if is_empty(arm):
                return Event(
                    time, source, offset, REWARD, id, self._lone_reward(record, id, reward)
                )
            arm = self.respell(arm)
        kind = OBSERVATION
        if reward is None or (self._fill is not None and reward != reward):
            kind, reward = self._without_reward(record, id)
        return Event(time, source, offset, kind, id, self._row(record, arm, reward))

    def id(self, record: Record) -> str | None:
        id = self._id(record)
        id = id.strip() if type(id) is str else id
        return None if id is None or id == "" else check_id(id)

    def time(self, record: Record, stand_in: int) -> int:
        timestamp = self._timestamp(record)
        return stand_in if timestamp is None or timestamp == "" else instant(timestamp)

    def assignment(self, record: Record) -> bytes:
        return self._row(record, self.respell(self._arm(record)), None)

    def arm(self, record: Record) -> bytes:
        """The start of an assignment, for a record that has no propensities."""
        return _POSITION.pack(
            self._checker.design.position(self.respell(self._arm(record)), InvalidEvent)
        )

    def respell(self, arm: Any) -> str:
        """The design's label for an arm as a log wrote it."""
        if not isinstance(arm, str | int | float):
            raise InvalidEvent(f"arm must be a string or an integer, not {quote(arm)}")
        if type(arm) is str and arm in self._positions:
            return arm
        text = label(arm)
        return text if text in self._positions else self._loose.get(loosely(text), text)

    def _row(self, record: Record, arm: str, reward: Any) -> bytes:
        propensities = self._vector(record)
        if type(propensities) is not dict and type(propensities) is not list:
            propensities = self._propensities(record, propensities)
        try:
            row = self._pack(arm, reward, propensities)
        except InvalidEvent:
            row = self._pack(arm, reward, self._from_text(propensities))
        return row + self._context(record) if self._checker.has_context else row

    def _context(self, record: Record) -> bytes:
        """Policies and segments that the experiment does not name are unknown fields."""
        given = _parsed(self._policies(record))
        choices: dict[str, Any] = {}
        for name, column in self._choices.items():
            choice = _parsed(given.get(name) if isinstance(given, dict) else column(record))
            if isinstance(choice, dict):
                choices[name] = {
                    self.respell(arm): each for arm, each in choice.items() if each is not None
                }
            elif not is_empty(choice):
                choices[name] = choice if isinstance(choice, list) else self.respell(choice)
        segment = self._segment(record) if self._checker.design.segments else None
        return self._checker.extras(None, choices, segment)

    def _pack(self, arm: str, reward: Any, propensities: Any) -> bytes:
        if reward is None:
            return self._checker.assignment(arm, propensities)
        return self._checker.row(arm, reward, propensities)

    def _metric_values(self, record: Record, reward: Any) -> Any:
        """From a field for each metric, or else from the reward field."""
        given: Any = {name: get(record) for name, get in self._metrics.items()}
        if all(map(is_empty, given.values())):
            given = _parsed(reward)
        if not isinstance(given, dict):
            return self._number("reward", given)
        values = {name: self._number(f"metric {quote(name)}", cell) for name, cell in given.items()}
        return {name: value for name, value in values.items() if value is not None} or None

    def _number(self, name: str, cell: Any) -> Any:
        return _cells.number(name, cell, self.decimal_mark) if type(cell) is str else cell

    def _lone_reward(self, record: Record, id: str | None, reward: Any) -> bytes:
        if reward is None or id is None or not is_empty(self._vector(record)):
            raise InvalidEvent(absent("arm", self._fields.arm, record))
        if not self._joined:
            raise EmptyReward("this reward comes without an arm, and no reward window is set")
        return self._checker.packed(reward)

    def _without_reward(self, record: Record, id: str | None) -> tuple[int, Reward | None]:
        if self._joined:
            if id is None:
                raise InvalidEvent("an assignment needs an id, for its reward to find it")
            return ASSIGNMENT, None
        if self._fill is None:
            raise EmptyReward(absent("reward", self._fields.reward, record))
        return DEFAULTED, self._fill

    def _propensities(self, record: Record, value: Any) -> Any:
        """Every form but a plain mapping or list in the usual field."""
        if is_empty(value):
            cells = [column(record) for column in self._columns]
            if not all(map(is_empty, cells)):
                return self._probabilities(self.columns, cells)
            value = self._chosen(record)
        if is_empty(value):
            fields = self._fields
            path = fields.propensity if fields.propensity in record else fields.propensities
            raise InvalidEvent(absent("propensity", path, record))
        if isinstance(value, Sparse):
            return dict.fromkeys(self._arms, 0.0) | value
        if isinstance(value, str):
            return parse_vector(value) or self._probability(value, "propensity")
        return value

    def _probability(self, cell: Any, name: str) -> Any:
        value = self._number(name, cell)
        if value is None:
            raise InvalidEvent(f"propensity {quote(name)} is empty")
        return value

    def _probabilities(self, names: Collection[str], cells: Iterable[Any]) -> list[Any]:
        """An empty cell is an arm that is out of play, if the others leave nothing for it."""
        values = list(map(self._number, names, cells))
        if (
            None in values
            and sum(each for each in values if type(each) in (int, float)) >= LEAST_SUM
        ):
            return [0.0 if each is None else each for each in values]
        return list(map(self._probability, values, names))

    def _from_text(self, propensities: Any) -> Any:
        if isinstance(propensities, list):
            return [self._probability(cell, "propensity") for cell in propensities]
        if not isinstance(propensities, dict):
            return propensities
        values = self._probabilities(propensities, propensities.values())
        mended = dict(zip(map(self.respell, propensities), values, strict=True))
        if len(mended) < len(propensities):
            return propensities
        return {arm: each for arm, each in mended.items() if each != 0 or arm in self._positions}


def _parsed(cell: Any) -> Any:
    return (isinstance(cell, str) and parse_vector(cell)) or cell


def parse_vector(cell: str) -> Any:
    """The list or mapping that a cell holds as JSON; None if it holds neither."""
    if not cell.lstrip().startswith(("[", "{")):
        return None
    # pandas writes a column of dicts with Python's quotes.
    text = cell if '"' in cell else cell.replace("'", '"')
    return decode(f'{{"vector":{text}}}')["vector"]
