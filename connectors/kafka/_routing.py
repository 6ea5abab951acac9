"""What each record is: events for some experiments, a skip or a dead letter."""

import itertools
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streaming_ci._base.arrays import Mask, Whole
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import quote
from streaming_ci._base.times import DAWN, NEVER, instant
from streaming_ci._design import SHOWN_SETTINGS
from streaming_ci._events import EventChecker
from streaming_ci._join import JoinRules

from .._config import Config
from .._records import ASSIGNMENT, Batch, Dialect, EventReader, Events, Faults, UnitReader, times
from ._clients import Message, Partition
from ._decoding import decode_values
from ._schemas import Registry, as_assignments
from ._state import Tracked

log = logging.getLogger(__name__)

_MANY_ACTIONS = 100
# Who a record is for, where that is no experiment that we know.
_OTHER, _NOBODY = -1, -2


class Rejection(NamedTuple):
    place: int  # of its record in the piece
    reason: str
    experiments: list[str]
    key: bytes | None
    value: bytes  # of an array, the one event


class Routed(NamedTuple):
    """A piece of one partition. The first four have a cell for each record."""

    offsets: Whole
    written: Whole  # DAWN where it has no timestamp
    times: Whole  # DAWN where it has no say in the clock
    skipped: Mask
    events: Events
    places: Whole  # of each event's record, in order
    owners: Whole  # each event's experiment
    passed_over: dict[str, Whole]  # the places of the actions that an experiment has no use for
    rejections: list[Rejection]


class Listener(NamedTuple):
    """An experiment whose records are being read."""

    checker: EventChecker
    rules: JoinRules
    start: int
    added_at: int

    @classmethod
    def of(cls, tracked: Tracked) -> "Listener":
        start, added_at = tracked.standing.start, tracked.standing.added_at
        return cls(
            tracked.buffer.checker, tracked.rules, DAWN if start is None else start, added_at
        )


@dataclass
class _Piece:
    """What has been found so far, by rows."""

    batch: Batch
    written: Whole
    skipped: Mask
    times: Whole  # NEVER where it is not known or not needed
    found: list[tuple[Events, Whole]] = field(default_factory=list)
    passed_over: dict[str, Whole] = field(default_factory=dict)
    rejected: dict[int, tuple[str, list[int]]] = field(default_factory=dict)

    def reject(self, faults: Faults, owners: Whole) -> None:
        for row, error in faults.items():
            self.rejected.setdefault(row, (str(error), []))[1].append(int(owners[row]))


class Router:
    """Reads records for the `members`, and skips those written before `since`.

    `unnamed_go_to` has been taking the records that name no experiment. An `heir` takes over.
    """

    def __init__(
        self,
        config: Config,
        members: Mapping[str, Listener],
        registry: Registry,
        elsewhere: Mapping[str, int],
        unnamed_go_to: str | None = None,
        heir: str | None = None,
        since: int = DAWN,
    ) -> None:
        """`elsewhere` has the home of each experiment that belongs on another partition."""
        self._config, self._registry, self._elsewhere = config, registry, elsewhere
        self.unnamed_go_to, self._heir, self.strays = unnamed_go_to, heir, set[str]()
        start = config.kafka.start_time
        self._since = max(since, DAWN if start is None else instant(start))
        known = *members, *config.experiments, *config.archived, *filter(None, [unnamed_go_to])
        self.names = list(dict.fromkeys(known))
        self._numbers = {name: number for number, name in enumerate(self.names)}
        self._by_key: dict[bytes | None, int] = {
            name.encode(): at for name, at in self._numbers.items()
        }
        self._members = list(members.values())
        self._starts = np.array([each.start for each in self._members], np.int64)
        self._added_at = np.array([each.added_at for each in self._members], np.int64)
        self.waits = np.array(
            [each.rules.reward_window is not None for each in self._members], np.bool_
        )
        self._with_units = [at for at, each in enumerate(self._members) if each.rules.unit]
        # Experiments with the same rules share a reader, so their number costs nothing.
        shapes = [_shape(each) for each in self._members]
        firsts = {shape: at for at, shape in reversed(list(enumerate(shapes)))}
        self._read_like = np.array([firsts[shape] for shape in shapes], np.int64)
        self._readers: dict[tuple[str, int], Any] = {}
        self._warned: set[str] = set()

    def read(self, partition: Partition, messages: list[Message], ordered: bool) -> Routed:
        """`ordered` says that this is the only partition, so observations need not wait."""
        topic, count = partition[0], len(messages)
        offsets = np.fromiter([each.offset for each in messages], np.int64, count)
        stamps = np.array([each.written for each in messages], np.float64)
        written = np.where(np.isnan(stamps), DAWN, stamps * 1000).astype(np.int64)
        kept = np.flatnonzero((written == DAWN) | (written >= self._since))
        wanted = messages if len(kept) == count else [messages[at] for at in kept.tolist()]
        batch, elements = decode_values(
            [each.value for each in wanted], self._registry, self._config.naming(topic).fields
        )
        places = kept[batch.lines]
        keys = map(self._by_key.get, [each.key for each in messages], itertools.repeat(_NOBODY))
        piece = _Piece(
            batch, written[places], np.zeros(len(batch), np.bool_), np.full(len(batch), NEVER)
        )
        if len(batch):
            self._route(
                piece,
                topic,
                np.fromiter(keys, np.int64, count)[places],
                lambda row: messages[places[row]].key,
            )
        events, owners = self._in_time(piece, ordered)

        moments = np.full(count, NEVER)
        timed = self.waits[owners] | (not ordered)
        np.minimum.at(moments, places[events.rows[timed]], events.times[timed])
        piece.skipped[list(piece.rejected)] = False
        skipped = np.bincount(places[~piece.skipped], minlength=count) == 0
        rejections = [
            Rejection(
                int(places[row]),
                reason,
                [self.names[at] for at in blamed if 0 <= at < len(self._members)],
                messages[places[row]].key,
                elements.get(row, messages[places[row]].value or b""),
            )
            for row, (reason, blamed) in sorted(piece.rejected.items())
        ]
        # The events of an array keep their order.
        own = places[events.rows]
        serials = offsets[own] << 20 | events.rows - places.searchsorted(own)
        unused = {name: places[rows] for name, rows in piece.passed_over.items()}
        moments[moments == NEVER] = DAWN
        return Routed(
            offsets,
            written,
            moments,
            skipped,
            events._replace(rows=serials),
            own,
            owners,
            unused,
            rejections,
        )

    def _route(self, piece: _Piece, topic: str, keyed: Whole, key_of: Callable[[int], Any]) -> None:
        batch, naming = piece.batch, self._config.naming(topic)
        piece.reject(batch.faults, keyed)
        if (self._starts != DAWN).any():
            own_times = times(batch.column(naming.fields.timestamp), bad := Faults())
            found = np.where(own_times == DAWN, piece.written, own_times)
            piece.times = np.where(bad.clear_of(len(batch)) & (found != DAWN), found, NEVER)
        column, faults = batch.column(naming.fields.experiment), Faults()
        named, left = column.mapped(self._number, faults, _OTHER), batch.faults.clear_of(len(batch))
        if self._config.with_units:
            named[column.missing() & (named == _OTHER)] = _NOBODY
            left &= self._share(piece, topic, named, keyed, left)
        owners = self._addressees(named, keyed, left)
        faults = Faults({row: error for row, error in faults.items() if left[row]})
        nameless = InvalidEvent("the record names no experiment, and several are configured")
        faults.flag(left & (owners == _NOBODY), lambda _: nameless)
        if self._config.kafka.partitioning == "by_experiment":
            self._check_keys(np.where(left, owners, _OTHER), keyed, key_of, faults)
        piece.reject(faults, np.where(owners < 0, keyed, owners))
        left &= faults.clear_of(len(batch))
        ours = left & (owners >= 0) & (owners < len(self._members))
        ours[ours] = piece.times[ours] >= self._starts[owners[ours]]
        piece.skipped |= left & ~ours

        rows = np.flatnonzero(ours)
        kinds = self._read_like[owners[rows]]
        for kind in set(np.flatnonzero(np.bincount(kinds)).tolist()) - set(self._with_units):
            own, faults = rows[kinds == kind], Faults()
            part = batch if len(own) == len(batch) else batch.take(own)
            if self.waits[kind]:
                part = as_assignments(part, naming, self._members[kind].checker.design)
            events, found = self._reader(topic, kind).read(part)
            faults.add(found, own)
            piece.reject(faults, owners)
            piece.found.append((events._replace(rows=own[events.rows]), owners[own[events.rows]]))

    def _share(self, piece: _Piece, topic: str, named: Whole, keyed: Whole, readable: Mask) -> Mask:
        """Offer all to each experiment that counts units. Gives the rows that must go on."""
        batch, config = piece.batch, self._config
        has_arm, logged = config.naming(topic).roles(batch)
        owners = np.where(has_arm, self._addressees(named, keyed, has_arm & readable), named)
        taken = np.zeros(len(batch), np.bool_)
        for number in self._with_units:
            reader, name = self._reader(topic, number), self.names[number]
            begun = piece.times >= self._starts[number]
            design, rows = self._members[number].checker.design, np.flatnonzero(begun)
            part = as_assignments(batch.select(begun), config.naming(topic), design)
            events, found, unused = reader.read(
                part, owners[rows] == number, owners[rows] == _NOBODY
            )
            faults = Faults(
                {int(rows[at]): each for at, each in found.items() if readable[rows[at]]}
            )
            piece.reject(faults, np.full(len(batch), number))
            piece.found.append(
                (events._replace(rows=rows[events.rows]), np.full(events.size, number))
            )
            piece.passed_over[name], taken[rows[events.rows]] = rows[unused], True
            piece.skipped |= ~begun & readable
            if topic not in self._warned and (problem := reader.lacks_units(_MANY_ACTIONS)):
                self._warned.add(topic)
                log.warning("In the topic %s, %s.", topic, problem)
        # One that names no experiment may also be a reward that goes by id.
        by_id = config.experiments.keys() - set(config.with_units)
        rewarded = ~batch.column(config.naming(topic).fields.reward).empty() & bool(by_id)
        if self.unnamed_go_to not in by_id:
            all_here = len(self._with_units) == len(config.with_units)
            rewarded &= ~taken & (all_here | (keyed != _NOBODY))
        return logged | rewarded | np.isin(named, _NOBODY, invert=True)

    def _number(self, given: object) -> int:
        if given is None:
            return _NOBODY
        if type(given) is float and given.is_integer():  # as Arrow reads 7 beside 7.5
            given = int(given)
        if type(given) not in (str, int):
            raise InvalidEvent(f"experiment must be a name, not {quote(given)}")
        return self._numbers.get(str(given), _OTHER)

    def _addressees(self, named: Whole, keyed: Whole, wanted: Mask) -> Whole:
        """By the record's field, or else by its key, or else the only experiment."""
        owners = np.where(named == _NOBODY, keyed, named)
        if (nameless := wanted & (owners == _NOBODY)).any():
            self.unnamed_go_to = self._heir or self.unnamed_go_to
            owners[nameless] = self._numbers.get(self.unnamed_go_to or "", _NOBODY)
        return owners

    def _check_keys(
        self, owners: Whole, keyed: Whole, key_of: Callable[[int], Any], faults: Faults
    ) -> None:
        for number in np.unique(owners[owners >= len(self._members)]).tolist():
            if (name := self.names[number]) in self._elsewhere:
                self.strays.add(name)
                error = InvalidEvent(
                    f"experiment {quote(name)} belongs on partition {self._elsewhere[name]}; key "
                    "its records by name with the murmur2 partitioner (librdkafka: murmur2_random)"
                )
                faults.add(dict.fromkeys(np.flatnonzero(owners == number).tolist(), error))
        faults.flag(
            (owners >= 0) & (owners < len(self._members)) & (keyed != owners),
            lambda row: InvalidEvent(
                f"the key is {quote(key_of(row))}; partitioning 'by_experiment' needs the "
                "experiment's name as key"
            ),
        )

    def _in_time(self, piece: _Piece, ordered: bool) -> tuple[Events, Whole]:
        """The events that count, in order of their rows. Those that must wait get a time."""
        found = piece.found or [(Events.none(), np.empty(0, np.int64))]
        events, owners = (
            Events.joined([each for each, _ in found]),
            np.concatenate([each for _, each in found]),
        )
        written, waits = piece.written[events.rows], self.waits[owners] | (not ordered)
        moments = np.where(events.times == DAWN, written, events.times)
        starts = np.maximum(self._starts[owners], np.where(written == DAWN, self._since, DAWN))
        timeless = (moments == DAWN) & (waits | (starts != DAWN))
        reason = (
            "neither the event nor its record has a timestamp, so it has no place in time; give "
            "the event a timestamp field"
        )
        for row, owner in zip(
            events.rows[timeless].tolist(), owners[timeless].tolist(), strict=True
        ):
            piece.rejected.setdefault(row, (reason, []))[1].append(owner)
        too_early = (
            (events.kinds == ASSIGNMENT) & (written != DAWN) & (written <= self._added_at[owners])
        )
        keep = np.flatnonzero(~timeless & ~too_early & (moments >= starts))
        piece.skipped[events.rows[~timeless]] = True
        piece.skipped[events.rows[keep]] = False
        events = events._replace(times=np.where(waits, moments, events.times))
        if len(found) > 1 or len(keep) < events.size:
            keep = keep[np.argsort(events.rows[keep], kind="stable")]
            return events.take(keep), owners[keep]
        return events, owners

    def _reader(self, topic: str, number: int) -> Any:
        if (topic, number) not in self._readers:
            (checker, rules, *_), naming = self._members[number], self._config.naming(topic)
            dialect = Dialect(naming.path)
            self._readers[topic, number] = (
                EventReader(checker, naming.fields, dialect, joined=rules.reward_window is not None)
                if rules.unit is None
                else UnitReader(checker, rules.unit, naming, dialect)
            )
        return self._readers[topic, number]


def _shape(member: Listener) -> str:
    design, rules = member.checker.design, member.rules
    if design.segments or rules.unit:
        return design.name
    settings = design.save() | dict.fromkeys(("name", "horizon", "floor_decay", *SHOWN_SETTINGS))
    return repr((settings, member.checker.fewest_arms, rules.reward_window is None))
