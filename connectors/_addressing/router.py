"""The one way from a source's records to each experiment's events."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from streaming_ci._base.arrays import Floats, Indices, Mask, Whole
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.times import DAWN
from streaming_ci._design import SHOWN_SETTINGS

from .._batches import Faults, Spelling
from .._reading import Records, Trait
from .by_id import IdReader
from .by_unit import UnitReader
from .events import ASSIGNMENT, REWARD, Checked, Events, NumberField
from .rules import AddressBook, Addresses, Recipient
from .unset_arms import settle_unset_arms


class Routed(NamedTuple):
    """What a batch holds for the recipients, which go by their numbers."""

    events: Events  # in the order of their rows
    recipients: Whole  # of each event
    shared: Mask  # the events that are for all who have that recipient as their leader
    faults: Faults
    rejected: dict[int, Mask]  # the faults that count against each
    passed_over: dict[int, Mask]  # the actions that each has no use for
    rounding: Floats  # of each row's propensities
    addresses: Addresses
    traits: set[tuple[int, Trait]]  # of the rows that gave each its events


class _Reading(NamedTuple):
    """What a reader made of some rows of a batch."""

    checked: Checked
    owners: Whole  # the recipient that each row was read for
    group: Sequence[int] = ()  # all who share the result, if it was read for their leader


class _Addressed(NamedTuple):
    """Events, and whom each is for, as in `Routed`."""

    events: Events
    recipients: Whole
    shared: Mask

    @classmethod
    def of(cls, readings: list[_Reading]) -> Self:
        if not readings:
            return cls(Events.none(), np.empty(0, np.int64), np.empty(0, np.bool_))
        events = [each.checked.events for each in readings]
        recipients = [each.owners[each.checked.events.rows] for each in readings]
        shared = [np.full(each.checked.events.size, bool(each.group)) for each in readings]
        return cls(Events.joined(events), np.concatenate(recipients), np.concatenate(shared))

    def take(self, places: Indices) -> Self:
        return type(self)(self.events.take(places), self.recipients[places], self.shared[places])

    def in_row_order(self) -> Self:
        if (np.diff(self.events.rows) >= 0).all():
            return self
        return self.take(np.argsort(self.events.rows, kind="stable"))


class Router:
    """Addresses the records of one file or topic, and checks each against its recipient."""

    def __init__(self, book: AddressBook, spelling: Spelling, name: str) -> None:
        self._name = name
        self._book = book
        self.spelling = spelling
        # Experiments that check alike share a reader, so their number costs nothing.
        firsts: dict[str, int] = {}
        alike = [firsts.setdefault(_checking_key(it), at) for at, it in enumerate(book.recipients)]
        self._checks_like = np.array(alike, np.int64)
        self._id_readers: dict[int, IdReader] = {}
        self._unit_readers: dict[int, UnitReader] = {}
        self._readers_of: dict[NumberField, set[int]] = {}
        for number, recipient in enumerate(book.recipients):
            if recipient.rules.unit:
                self._unit_readers[number] = UnitReader(recipient, spelling)
            elif alike[number] == number:
                self._id_readers[number] = IdReader(recipient, spelling)
            reader = self._unit_readers.get(number) or self._id_readers[alike[number]]
            for field in reader.number_fields:
                self._readers_of.setdefault(field, set()).add(number)
        self._with_windows = {
            number
            for number, recipient in enumerate(book.recipients)
            if recipient.rules.reward_window is not None
        }

    def route(self, records: Records) -> Routed:
        records = settle_unset_arms(self._book, records)
        addresses = Addresses(self._book, records)
        readings = [*self._read_for_units(records, addresses), *self._read_ids(records, addresses)]
        readings = [self._with_times(records, each) for each in readings]

        faults = Faults(addresses.faults)
        rounding = np.zeros(len(records))
        for reading in readings:
            faults.add(reading.checked.faults)
            rounding += reading.checked.rounding

        addressed = _Addressed.of(readings)
        addressed = self._withhold_rejected(addressed, self._rejecters(readings, len(records)))
        addressed = addressed.in_row_order()
        return Routed(
            *addressed,
            faults=faults,
            rejected=self._rejected(readings, addresses),
            passed_over=_passed_over(readings, addresses),
            rounding=rounding,
            addresses=addresses,
            traits=set(self._traits(records, addressed, addresses)),
        )

    def lacks_units(self, least: int) -> str | None:
        problems = (each.lacks_units(least) for each in self._unit_readers.values())
        return next(filter(None, problems), None)

    def _read_for_units(self, records: Records, addresses: Addresses) -> Iterator[_Reading]:
        """Read for the experiments with units. A row's exposure comes before its action."""
        book, readers = self._book, self._unit_readers
        if not len(records):
            return
        for number, reader in readers.items():
            if not book.is_sharing[number]:
                checked = reader.read(records, addresses.of_units(number))
                yield _Reading(checked, np.full(len(records), number))
        for first in np.unique(self._checks_like[book.is_sharing]).tolist():
            rows, owners = addresses.owned_by(np.flatnonzero(self._checks_like == first).tolist())
            if rows.own.any():
                checked = readers[first].read(records, rows)
                yield _Reading(checked._replace(passed_over=None), owners)
        for leader, group in book.groups.items():
            checked = readers[leader].read(records, addresses.shared_by(group))
            yield _Reading(checked, np.full(len(records), leader), group)

    def _read_ids(self, records: Records, addresses: Addresses) -> Iterator[_Reading]:
        """Read for the other experiments: their own rows, and then the rewards that name none."""
        rows, numbers = addresses.owned()
        owners = np.zeros(len(records), np.int64)
        owners[rows] = numbers
        alike = self._checks_like[numbers]
        for first in self._id_readers.keys() & np.flatnonzero(np.bincount(alike)).tolist():
            yield _Reading(self._id_readers[first].read(records, rows[alike == first]), owners)
        if not addresses.has_shared_rewards:
            return
        for number, recipient in enumerate(self._book.recipients):
            if recipient.rules.joins_by_id and len(rows := addresses.shared_with(number)):
                checked = self._id_readers[self._checks_like[number]].read(records, rows)
                yield _Reading(checked, np.full(len(records), number))

    def _with_times(self, records: Records, reading: _Reading) -> _Reading:
        """Give events their times. One that needs a time and has none becomes a fault."""
        book, events = self._book, reading.checked.events
        owners = reading.owners[events.rows]
        times = records.times[events.rows]
        written = records.written[events.rows]
        waits = book.needs_time[owners]
        has_start = book.starts[owners].clip(book.since) != DAWN
        timeless = (times == DAWN) & (waits | has_start)
        too_early = (events.kinds == ASSIGNMENT) & (written != DAWN)
        too_early &= written <= book.added_at[owners]

        lack = (
            "the row has no" if records.keys is None else "neither the event nor its record has a"
        )
        error = InvalidEvent(
            f"{lack} timestamp, so it has no place in time; give the event a timestamp field"
        )
        faults = Faults(dict.fromkeys(events.rows[timeless].tolist(), error))
        faults.update(reading.checked.faults)
        events = events._replace(
            times=np.where(waits, times, events.times),
            dated=records.dated[events.rows] & (events.kinds == REWARD),
        )
        events = events.select(~timeless & ~too_early)
        return reading._replace(checked=reading.checked._replace(events=events, faults=faults))

    def _rejected(self, readings: list[_Reading], addresses: Addresses) -> dict[int, Mask]:
        """Give the rows whose faults count against each recipient."""
        rejected = {}
        if addresses.faults:
            for number in range(len(self._book.recipients)):
                if (lost := addresses.lost_to(number)).any():
                    rejected[number] = lost
        for checked, owners, group in readings:
            if not checked.faults:
                continue
            failed = ~checked.faults.clear_of(len(owners))
            if group:
                lost_by = {number: addresses.since_start(number, failed) for number in group}
            else:
                numbers = np.unique(owners[failed]).tolist()
                lost_by = {number: failed & (owners == number) for number in numbers}
            for number, lost in lost_by.items():
                rejected[number] = lost | rejected.get(number, False)
        return rejected

    def _rejecters(self, readings: list[_Reading], size: int) -> Whole:
        """Give, for each row, the member of a group that rejected it as its own, or else -1."""
        rejecters = np.full(size, -1)
        for checked, owners, group in readings:
            if checked.faults and not group:
                rows = np.array(list(checked.faults))
                rows = rows[self._book.is_sharing[owners[rows]]]
                rejecters[rows] = owners[rows]
        return rejecters

    def _withhold_rejected(self, addressed: _Addressed, rejecters: Whole) -> _Addressed:
        """Keep a shared action from the member that rejected its row as an exposure.

        It is still an action for the rest of the group, so each of those gets a copy.
        """
        book, rejecter = self._book, rejecters[addressed.events.rows]
        is_disputed = addressed.shared & (rejecter >= 0)
        if not is_disputed.any():
            return addressed
        is_disputed &= book.leaders[rejecter] == addressed.recipients
        places, takers = [], []
        for place in np.flatnonzero(is_disputed).tolist():
            for member in book.groups[addressed.recipients[place]]:
                if member != rejecter[place]:
                    places.append(place)
                    takers.append(member)
        kept = np.flatnonzero(~is_disputed)
        return _Addressed(
            addressed.events.take(np.append(kept, np.array(places, np.intp))),
            np.append(addressed.recipients[kept], np.array(takers, np.int64)),
            np.append(addressed.shared[kept], np.zeros(len(places), np.bool_)),
        )

    def _traits(
        self, records: Records, addressed: _Addressed, addresses: Addresses
    ) -> Iterator[tuple[int, Trait]]:
        """Give each recipient the traits of its own events, in the fields that it reads."""
        is_outcome = addressed.events.kinds == REWARD
        for path, masks, readers in self._traits_by_field(records):
            for name, rows in masks.items():
                has_trait = rows[addressed.events.rows]
                for of_outcomes in (False, True):
                    chosen = has_trait & (is_outcome == of_outcomes)
                    takers = self._takers(addressed, chosen, addresses, len(records))
                    for number in takers & readers:
                        yield number, Trait(self._name, of_outcomes, path, name)

    def _traits_by_field(self, records: Records) -> Iterator[tuple[str, dict[str, Mask], set[int]]]:
        """Give each field's path, the rows with each trait, and the recipients that it concerns."""
        for field, readers in self._readers_of.items():
            yield field.name, records.number_traits(*field), readers
        if self._with_windows:  # how times are written matters only where they meet in a window
            yield "", records.time_traits(), self._with_windows

    def _takers(
        self, addressed: _Addressed, chosen: Mask, addresses: Addresses, size: int
    ) -> set[int]:
        """Give the recipients that get any of the chosen events."""
        takers = _distinct(addressed.recipients[chosen & ~addressed.shared])
        shared = chosen & addressed.shared
        for leader in _distinct(addressed.recipients[shared]):
            rows = np.zeros(size, np.bool_)
            rows[addressed.events.rows[shared & (addressed.recipients == leader)]] = True
            for member in self._book.groups[leader]:
                if addresses.since_start(member, rows).any():
                    takers.add(member)
        return takers


def _passed_over(readings: list[_Reading], addresses: Addresses) -> dict[int, Mask]:
    passed_over = {}
    for checked, owners, group in readings:
        if checked.passed_over is None:
            continue
        if not group:
            for number in _distinct(owners[checked.passed_over]):
                passed_over[number] = checked.passed_over & (owners == number)
        for number in group:
            passed_over[number] = addresses.since_start(number, checked.passed_over)
    return passed_over


def _distinct(numbers: Whole) -> set[int]:
    return set(np.flatnonzero(np.bincount(numbers)).tolist())


def _checking_key(recipient: Recipient) -> str:
    """Give what is equal for experiments that accept the same rows, and make the same events."""
    design, rules = recipient.checker.design, recipient.rules
    if design.segments or (rules.unit and not recipient.leader):
        return design.name
    unused: dict[str, Any] = dict.fromkeys(("name", "horizon", "floor_decay", *SHOWN_SETTINGS))
    joining = rules.joins_by_id, rules.unit, recipient.fill, design.has_times
    return json.dumps([design.save() | unused, recipient.checker.fewest_arms, joining])
