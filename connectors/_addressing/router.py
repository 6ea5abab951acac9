"""The one way from a source's records to each experiment's events."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streaming_ci._base.arrays import Floats, Mask, Whole
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.times import DAWN
from streaming_ci._design import SHOWN_SETTINGS

from .._batches import Faults, Spelling
from .._reading import Records, Trait
from .by_id import IdReader
from .by_unit import UnitReader
from .events import ASSIGNMENT, REWARD, Checked, Events
from .rules import AddressBook, Addresses, Recipient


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


class Router:
    """Addresses the records of one file or topic, and checks each against its recipient."""

    def __init__(self, book: AddressBook, spelling: Spelling, name: str) -> None:
        self._name, self._book, self.spelling, recipients = name, book, spelling, book.recipients
        self._has_window = np.array([each.rules.reward_window is not None for each in recipients])
        self._followers = _by_value(
            {at: it.leader for at, it in enumerate(recipients) if it.leader}
        )
        self._unit_readers = {
            at: UnitReader(each, spelling) for at, each in enumerate(recipients) if each.rules.unit
        }
        # Experiments that check alike share a reader, so their number costs nothing.
        firsts: dict[str, int] = {}
        alike = [firsts.setdefault(_checks(each), at) for at, each in enumerate(recipients)]
        self._checks_like = np.array(alike, np.int64)
        self._exposed_alike = _by_value(
            {at: alike[at] for group in self._followers.values() for at in group}
        )
        self._id_readers = {
            at: IdReader(recipients[at], spelling)
            for at in firsts.values()
            if at not in self._unit_readers
        }

    def route(self, records: Records) -> Routed:
        addresses, size = Addresses(self._book, records), len(records)
        faults, rounding, passed_over = Faults(addresses.faults), np.zeros(size), {}
        suspects = range(len(self._book.recipients)) if faults else ()
        rejected = {at: lost for at in suspects if (lost := addresses.lost_to(at)).any()}
        found, refused_by = [], np.full(size, -1)
        for checked, owners, followers in self._checked(records, addresses):
            events, timeless = self._in_time(records, checked.events, owners[checked.events.rows])
            found.append((events, owners[events.rows], np.full(events.size, bool(followers))))
            rounding += checked.rounding
            faults.add(failed := timeless | checked.faults)
            lost = ~Faults(failed).clear_of(size)
            if failed and not followers:
                lost_by_sharer = lost & self._book.is_sharing[np.where(lost, owners, 0)]
                refused_by[lost_by_sharer] = owners[lost_by_sharer]
            for at in followers or np.unique(owners[lost]).tolist() if failed else ():
                own = addresses.since_start(at, lost) if followers else lost & (owners == at)
                rejected[at] = own | rejected.get(at, False)
            if (skipped := checked.passed_over) is not None:
                for at in followers or [int(owners[0])]:
                    passed_over[at] = addresses.since_start(at, skipped) if followers else skipped
        nothing = Events.none(), np.empty(0, np.int64), np.empty(0, np.bool_)
        parts, *columns = zip(*found or [nothing], strict=True)
        events, (recipients, shared) = Events.joined(parts), map(np.concatenate, columns)
        if (refusers := refused_by[events.rows])[shared].max(initial=-1) >= 0:
            places, recipients, shared = self._without_refusers(refusers, recipients, shared)
            events = events.take(places)
        if (np.diff(events.rows) < 0).any():
            order = np.argsort(events.rows, kind="stable")
            events, recipients, shared = events.take(order), recipients[order], shared[order]
        traits = set(self._traits(records, events, recipients, shared))
        return Routed(
            events, recipients, shared, faults, rejected, passed_over, rounding, addresses, traits
        )

    def lacks_units(self, least: int) -> str | None:
        problems = (each.lacks_units(least) for each in self._unit_readers.values())
        return next(filter(None, problems), None)

    def _checked(
        self, records: Records, addresses: Addresses
    ) -> Iterator[tuple[Checked, Whole, list[int]]]:
        """What each reader finds, for which recipient it read each row, and for which others."""
        size = len(records)
        for at, reader in self._unit_readers.items() if size else ():
            if not self._book.recipients[at].leader:
                yield reader.read(records, addresses.of_units(at)), np.full(size, at), []
            if alike := self._exposed_alike.get(at):
                own, owners = addresses.owned_by(alike)
                if own.own.any():
                    yield reader.read(records, own)._replace(passed_over=None), owners, []
            if group := self._followers.get(at):
                yield reader.read(records, addresses.shared_by(group)), np.full(size, at), group
        rows, numbers = addresses.owned()
        owners, groups = np.zeros(size, np.int64), self._checks_like[numbers]
        owners[rows] = numbers
        for first in self._id_readers.keys() & np.flatnonzero(np.bincount(groups)).tolist():
            yield self._id_readers[first].read(records, rows[groups == first]), owners, []
        for at, each in enumerate(self._book.recipients) if addresses.has_shared_rewards else ():
            if each.rules.joins_by_id and len(rows := addresses.shared_with(at)):
                checked = self._id_readers[self._checks_like[at]].read(records, rows)
                yield checked, np.full(size, at), []

    def _without_refusers(
        self, refusers: Whole, recipients: Whole, shared: Mask
    ) -> tuple[Whole, Whole, Mask]:
        """A bad exposure is no action for its own experiment, so each of the others gets a copy."""
        is_split = (
            shared
            & (refusers >= 0)
            & (self._book.leaders[refusers] == self._book.leaders[recipients])
        )
        copies = [
            (place, at)
            for place in np.flatnonzero(is_split).tolist()
            for at in self._followers[recipients[place]]
            if at != refusers[place]
        ]
        kept, (places, others) = (
            np.flatnonzero(~is_split),
            np.array(copies, np.int64).reshape(-1, 2).T,
        )
        own = np.zeros(len(places), np.bool_)
        return (
            np.append(kept, places),
            np.append(recipients[kept], others),
            np.append(shared[kept], own),
        )

    def _in_time(self, records: Records, events: Events, owners: Whole) -> tuple[Events, Faults]:
        """The events that have a time where they need one, and the rows that lack it."""
        times, written = records.times[events.rows], records.written[events.rows]
        book = self._book
        waits, starts = book.needs_time[owners], book.starts[owners].clip(book.since)
        timeless = (times == DAWN) & (waits | (starts != DAWN))
        early = (events.kinds == ASSIGNMENT) & (written != DAWN)
        early &= written <= book.added_at[owners]
        lack = (
            "the row has no" if records.keys is None else "neither the event nor its record has a"
        )
        error = InvalidEvent(
            f"{lack} timestamp, so it has no place in time; give the event a timestamp field"
        )
        dated = records.dated[events.rows] & (events.kinds == REWARD)
        timed = events._replace(times=np.where(waits, times, events.times), dated=dated)
        faults = Faults(dict.fromkeys(events.rows[timeless].tolist(), error))
        return timed.select(~timeless & ~early), faults

    def _traits(
        self, records: Records, events: Events, owners: Whole, shared: Mask
    ) -> Iterator[tuple[int, Trait]]:
        """How times are written matters only where they meet in a window."""
        found, sides = records.number_traits(), 4 * owners + 2 * shared + (events.kinds == REWARD)
        if self._has_window.any():
            found[""] = records.time_traits()
        for path, masks in found.items():
            for name, mask in masks.items():
                for side in np.flatnonzero(np.bincount(sides[mask[events.rows]])).tolist():
                    if path or self._has_window[side // 4]:
                        trait = Trait(self._name, side % 2 == 1, path, name)
                        group = self._followers[side // 4] if side & 2 else [side // 4]
                        yield from ((at, trait) for at in group)


def _by_value(values: dict[int, Any]) -> dict[int, list[int]]:
    """The recipients that have the same one, under the first of them."""
    groups: dict[Any, list[int]] = {}
    for at, value in values.items():
        groups.setdefault(value, []).append(at)
    return {group[0]: group for group in groups.values()}


def _checks(recipient: Recipient) -> str:
    """The same for experiments that accept the same rows, and make the same events of them."""
    design, rules = recipient.checker.design, recipient.rules
    if design.segments or (rules.unit and not recipient.leader):
        return design.name
    unused: dict[str, Any] = dict.fromkeys(("name", "horizon", "floor_decay", *SHOWN_SETTINGS))
    joining = rules.joins_by_id, rules.unit, recipient.fill
    return repr((design.save() | unused, recipient.checker.fewest_arms, joining))
