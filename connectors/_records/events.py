"""From a record to a checked event."""

from collections.abc import Mapping
from typing import Any

import msgspec

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import listing, quote
from streaming_ci._base.times import instant
from streaming_ci._events import EventChecker
from streaming_ci._join import check_id

from . import cells as _cells
from .decoding import decode
from .fields import Fields, Record, getter, loosely, paths

# Kafka state stores these numbers. DEFAULTED is an observation whose empty reward was filled in.
OBSERVATION, ASSIGNMENT, REWARD, DEFAULTED = range(4)


class Event(msgspec.Struct, array_like=True, order=True, gc=False):
    """Events sort by time, source and offset. Kafka state stores the fields in this order."""

    time: int
    source: int
    offset: int
    kind: int
    id: str | None
    payload: bytes | float  # a packed row, or a reward


class Sparse(dict[str, Any]):
    """Propensities in which an arm that is left out has probability 0."""


class EmptyReward(InvalidEvent):
    """An event lacks its reward, or is only a reward, where there is no reward window."""


class EventReader:
    """Reads the records of one experiment.

    `joined` says whether rewards may come apart from assignments. If not, `fill` is what an empty
    reward becomes. `columns` names each arm's propensity column, if it is not prefix and label.
    With `only_chosen`, the chosen arm's field is read whatever else a record has.
    """

    def __init__(
        self,
        checker: EventChecker,
        fields: Fields,
        *,
        joined: bool,
        fill: float | None = None,
        columns: Mapping[str, str] | None = None,
        decimal_mark: str = ".",
        only_chosen: bool = False,
    ) -> None:
        self._checker = checker
        self._fields = fields
        self._joined = joined
        self._fill = fill
        self._mark = decimal_mark
        self._positions = checker.design.positions
        self._arms = [str(arm) for arm in checker.design.arms]
        self._arm, self._reward = getter(fields.arm), getter(fields.reward)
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
        arm, reward, id = self._arm(record), self._reward(record), self._id(record)
        if type(reward) is str:
            reward = _cells.number("reward", reward, self._mark)
        if id is not None:
            id = id.strip() if type(id) is str else id
            id = None if id == "" else check_id(id)
        timestamp = self._timestamp(record)
        if timestamp is not None and timestamp != "":
            time = instant(timestamp)
        if type(arm) is not str or arm not in self._positions:
            if _cells.is_empty(arm):
                reward = self._lone_reward(record, id, reward)
                return Event(time, source, offset, REWARD, id, reward)
            arm = self.respell(arm)

        propensities = self._vector(record)
        if type(propensities) is not dict and type(propensities) is not list:
            propensities = self._propensities(record, propensities)
        kind = OBSERVATION
        if reward is None or (self._fill is not None and reward != reward):
            kind, reward = self._without_reward(record, id)
        try:
            row = self._pack(kind, arm, reward, propensities)
        except InvalidEvent:
            row = self._pack(kind, arm, reward, self._from_text(propensities))
        return Event(time, source, offset, kind, id, row)

    def respell(self, arm: Any) -> str:
        """The design's label for an arm as a log wrote it."""
        if not isinstance(arm, str | int | float):
            raise InvalidEvent(f"arm must be a string or an integer, not {quote(arm)}")
        if type(arm) is str and arm in self._positions:
            return arm
        text = _cells.label(arm)
        return text if text in self._positions else self._loose.get(loosely(text), text)

    def _pack(self, kind: int, arm: str, reward: Any, propensities: Any) -> bytes:
        if kind == ASSIGNMENT:
            return self._checker.assignment(arm, propensities)
        return self._checker.row(arm, reward, propensities)

    def _lone_reward(self, record: Record, id: str | None, reward: Any) -> float:
        if reward is None or id is None or not _cells.is_empty(self._vector(record)):
            raise InvalidEvent(_absent("arm", self._fields.arm, record))
        if not self._joined:
            raise EmptyReward("this reward comes without an arm, and no reward window is set")
        return self._checker.reward(reward)

    def _without_reward(self, record: Record, id: str | None) -> tuple[int, float | None]:
        if self._joined:
            if id is None:
                raise InvalidEvent("an assignment needs an id, for its reward to find it")
            return ASSIGNMENT, None
        if self._fill is None:
            raise EmptyReward(_absent("reward", self._fields.reward, record))
        return DEFAULTED, self._fill

    def _propensities(self, record: Record, value: Any) -> Any:
        """Every form but a plain mapping or list in the usual field."""
        if _cells.is_empty(value):
            cells = [column(record) for column in self._columns]
            if not all(map(_cells.is_empty, cells)):
                return list(map(self._probability, cells, self.columns))
            value = self._chosen(record)
        if _cells.is_empty(value):
            fields = self._fields
            path = fields.propensity if fields.propensity in record else fields.propensities
            raise InvalidEvent(_absent("propensity", path, record))
        if isinstance(value, Sparse):
            return dict.fromkeys(self._arms, 0.0) | value
        if isinstance(value, str):
            return parse_vector(value) or self._probability(value, "propensity")
        return value

    def _probability(self, cell: Any, name: str) -> Any:
        value = _cells.number(name, cell, self._mark) if type(cell) is str else cell
        if value is None:
            raise InvalidEvent(f"propensity {quote(name)} is empty")
        return value

    def _from_text(self, propensities: Any) -> Any:
        if isinstance(propensities, list):
            return [self._probability(cell, "propensity") for cell in propensities]
        if not isinstance(propensities, dict):
            return propensities
        mended = {self.respell(arm): self._probability(p, arm) for arm, p in propensities.items()}
        return mended if len(mended) == len(propensities) else propensities


def parse_vector(cell: str) -> Any:
    """The list or mapping that a cell holds as JSON; None if it holds neither."""
    if not cell.lstrip().startswith(("[", "{")):
        return None
    # pandas writes a column of dicts with Python's quotes.
    text = cell if '"' in cell else cell.replace("'", '"')
    return decode(f'{{"vector":{text}}}')["vector"]


def _absent(part: str, path: str, record: Record) -> str:
    if path in record:
        return f"the {part} field {quote(path)} is empty"
    return f"there is no {part} field {quote(path)}; the fields are {listing(paths(record))}"
