"""Who each record is for. docs/reference/records.md prints these rules."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from streaming_ci._base.arrays import Mask, Whole
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import is_missing, label, quote
from streaming_ci._base.times import DAWN, NEVER
from streaming_ci._events import EventChecker, Reward
from streaming_ci._join import JoinRules

from .._batches import Faults, Tombstone
from .._reading import Records

# In the place of an experiment's number: one that we do not know, and none at all.
_UNKNOWN, _NOBODY = -1, -2


class Recipient(NamedTuple):
    """An experiment whose records are being read."""

    checker: EventChecker
    rules: JoinRules
    start: int = DAWN
    added_at: int = DAWN  # assignments written by then may have had their rewards already
    needs_time: bool = False  # its events are put in order by their times
    fill: Reward | None = None  # for an empty reward, where there is no reward window
    leader: str | None = None  # of its pipeline, if it is of a kind that can share its actions


class UnitRows(NamedTuple):
    """The rows of an experiment that counts units."""

    exposures: Mask
    actions: Mask  # that may be actions, as its own exposures may
    own: Mask  # that are no other experiment's
    usable: Mask  # that may link two ids


class AddressBook:
    """The experiments that records may name. The `recipients` come first among the `names`.

    The `default` takes the records that name none. Without one, `shares_rewards` offers such
    rewards to every join by id. With `by_key`, a record's key must be its experiment's name.
    """

    def __init__(
        self,
        recipients: Sequence[Recipient],
        configured: Mapping[str, JoinRules],
        default: str | None = None,
        *,
        since: int = DAWN,
        until: int = NEVER,
        shares_rewards: bool = False,
        by_key: bool = False,
    ) -> None:
        self.recipients, self.by_key = list(recipients), by_key
        self.since, self.until = since, until
        own = {each.checker.design.name: each.rules for each in recipients}
        known = {**own, **configured, **own}
        self.names = list(dict.fromkeys([*known, *filter(None, [default])]))
        self._numbers = {name: number for number, name in enumerate(self.names)}
        self._by_key: dict[bytes | None, int] = {
            name.encode(): number for name, number in self._numbers.items()
        }
        self.default = self._numbers.get(default or "", _NOBODY)
        self.starts = np.array([each.start for each in recipients], np.int64)
        self.added_at = np.array([each.added_at for each in recipients], np.int64)
        self.needs_time = np.array([each.needs_time for each in recipients], np.bool_)
        leaders = (each.leader or each.checker.design.name for each in recipients)
        self.leaders = np.array([self._numbers[name] for name in leaders], np.int64)
        self.is_sharing = np.array([each.leader is not None for each in recipients], np.bool_)
        # Those that share their actions, under the number of their leader.
        self.groups: dict[int, list[int]] = {}
        for number in np.flatnonzero(self.is_sharing).tolist():
            self.groups.setdefault(int(self.leaders[number]), []).append(number)
        self.has_split = np.array(
            [bool(each.checker.design.split) for each in recipients], np.bool_
        )
        self.has_units = any(rules.unit for rules in known.values())
        self.shares_rewards = shares_rewards and any(rules.joins_by_id for rules in known.values())

    def named(self, name: Any) -> int:
        if not isinstance(name, str | int | float | None):
            raise InvalidEvent(f"experiment must be a name, not {quote(name)}")
        if name in self._numbers:
            return self._numbers[str(name)]
        return _NOBODY if is_missing(name) else self._numbers.get(label(name), _UNKNOWN)

    def addressees(self, recipients: Whole, shared: Mask) -> list[str | None]:
        """Give the name that each event needs in its pipeline: None if it is for every member."""
        names = np.array([*self.names, None], object)
        found: list[str | None] = names[
            np.where(self.is_sharing[recipients] & ~shared, recipients, -1)
        ].tolist()
        return found

    def is_recent(self, times: Whole) -> Mask:
        """One with no time is let through."""
        recent: Mask = (times == DAWN) | (times >= self.since)
        return recent

    def keyed(self, records: Records) -> Whole:
        if records.keys is None:
            return np.full(len(records), _NOBODY)
        numbers = map(self._by_key.get, records.keys, itertools.repeat(_NOBODY))
        return np.fromiter(numbers, np.int64, len(records))


class Addresses:
    """Whose the rows of one batch are. Those among the `faults` are of use to nobody."""

    def __init__(self, book: AddressBook, records: Records) -> None:
        self._book, self._records, fields = book, records, records.spelling.fields
        self.faults, bad_names = Faults(records.batch.faults), Faults()
        none = np.zeros(len(records), np.bool_)
        # Where some experiment counts units, a record without propensities may be an action.
        self._actions = ~records.has_propensities if book.has_units else none
        named = records.column(fields.experiment).mapped(book.named, bad_names, _UNKNOWN)
        self.faults.add(bad_names := bad_names.among(~self._actions))
        named[list(bad_names)] = _NOBODY
        nameless, readable = named == _NOBODY, self.faults.clear_of(len(records))
        mere_actions = nameless & self._actions
        if mere_actions.any():
            mere_actions &= ~records.has(fields.reward)

        # A record belongs to the experiment that it names, or else its key, or else the default.
        keyed = book.keyed(records)
        owners = np.where(nameless, keyed, named)
        defaulted = readable & (owners == _NOBODY) & (records.has_arm | ~mere_actions)
        owners[defaulted], self.has_nameless = book.default, bool(defaulted.any())
        unowned = readable & (owners == _NOBODY)
        self._unclaimed = np.where(records.has_arm, unowned, nameless)

        # What is still nobody's is a shared reward, an action or a mistake.
        self._shared = none
        if book.shares_rewards:
            self._shared = unowned & ~mere_actions & ~records.has_arm & records.has(fields.id)
        mistake = InvalidEvent("the record names no experiment, and several are configured")
        self.faults.flag(unowned & ~self._shared & ~self._actions, lambda _: mistake)
        self.unreadable = ~self.faults.clear_of(len(records))
        # A record that plainly holds no event is a loss to nobody.
        self._may_hold_event = self.unreadable.copy()
        if self.faults:
            parts = records.has_arm | records.has(fields.id) | records.has(fields.reward)
            self._may_hold_event &= parts
            for row, error in records.batch.faults.items():
                self._may_hold_event[row] = not isinstance(error, Tombstone)
        self.unattributed: Mask = self._may_hold_event & (owners == _NOBODY)

        self._owners, self._mere_actions = owners, mere_actions
        self._ours = (owners >= 0) & (owners < len(book.recipients))
        if book.by_key:
            self.faults.flag(self._ours & (keyed != owners), self._wrong_key)
        self._usable = self.faults.clear_of(len(records))
        # An outcome that has only a date may be from any time of that day.
        self._latest = np.where(records.has_arm, records.times, records.latest_times)

    @property
    def has_shared_rewards(self) -> bool:
        return bool(self._shared.any())

    def owned(self) -> tuple[Whole, Whole]:
        """The rows that are one recipient's, and that one's number."""
        rows = np.flatnonzero(self._ours & self._usable)
        by_split = self._book.has_split[self._owners[rows]] & self._records.has_arm[rows]
        rows = rows[~self._mere_actions[rows] | by_split]
        rows = rows[self._in_time(self._owners[rows], rows)]
        return rows, self._owners[rows]

    def shared_with(self, recipient: int) -> Whole:
        return np.flatnonzero(self._shared & self._in_time(recipient))

    def of_units(self, recipient: int) -> UnitRows:
        """A history is made of earlier actions, so those count from before the start too."""
        usable, own = self._usable & self._in_time(recipient), self._owners == recipient
        has_history = bool(self._book.recipients[recipient].checker.design.histories)
        acting = self._usable & self._since(DAWN) if has_history else usable
        return UnitRows(
            usable & own & self._records.has_arm,
            acting & (own | self._actions),
            own | self._unclaimed,
            usable,
        )

    def shared_by(self, recipients: list[int]) -> UnitRows:
        """What is the same for all those experiments: actions and links, and no exposure."""
        usable = self._usable & self._acting_since(self._book.starts[recipients].min())
        return UnitRows(np.zeros_like(usable), usable & self._actions, self._unclaimed, usable)

    def owned_by(self, recipients: list[int]) -> tuple[UnitRows, Whole]:
        """What they have beside that, and the one that each row is for."""
        own = self._usable & np.isin(self._owners, recipients)
        own[own] = self._in_time(self._owners[own], np.flatnonzero(own))
        rows = UnitRows(own & self._records.has_arm, own & ~self._actions, own, np.zeros_like(own))
        return rows, self._owners

    def since_start(self, recipient: int, rows: Mask) -> Mask:
        """Give those of a group's shared rows that one of its members would have read alone."""
        start = self._book.starts[recipient]
        return rows if start == DAWN else rows & self._acting_since(start)

    def lost_to(self, recipient: int) -> Mask:
        """The faults that were its own, or might have been."""
        might_be = self._owners == recipient
        if not self._book.by_key:
            might_be |= self.unattributed
        if self._book.recipients[recipient].rules.unit:
            might_be |= self._actions & self._may_hold_event
        lost: Mask = might_be & ~self._usable & self._in_time(recipient)
        return lost

    def of_others(self) -> Iterator[tuple[str, Mask]]:
        """The rows of each known experiment that is no recipient."""
        owners = self._owners[self._usable]
        for number in np.unique(owners[owners >= len(self._book.recipients)]).tolist():
            yield self._book.names[number], self._usable & (self._owners == number)

    def _in_time(self, recipients: int | Whole, rows: Whole | slice = slice(None)) -> Mask:
        return self._since(self._book.starts[recipients], rows)

    def _acting_since(self, start: int) -> Mask:
        """Take each row as an action, as a cohort does: a date then lasts all day."""
        return self._since(start, as_actions=True)

    def _since(
        self, starts: Any, rows: Whole | slice = slice(None), as_actions: bool = False
    ) -> Mask:
        """A row with no time is let through, to be rejected."""
        times, written = self._records.times[rows], self._records.written[rows]
        latest = (self._records.latest_times if as_actions else self._latest)[rows]
        inside: Mask = (latest >= starts) & (times <= self._book.until)
        recent = self._book.is_recent(np.where(written == DAWN, latest, written))
        return recent & (inside | np.equal(times, DAWN))

    def _wrong_key(self, row: int) -> InvalidEvent:
        key = self._records.keys and self._records.keys[row]
        return InvalidEvent(
            f"the key is {quote(key)}; partitioning 'by_experiment' needs the experiment's name "
            "as key"
        )
