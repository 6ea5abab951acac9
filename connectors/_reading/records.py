"""A batch as typed columns. Each is converted when it is first asked for, and only then."""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from streaming_ci._base.arrays import Mask, Whole
from streaming_ci._base.times import DAWN, latest_possible, now

from .._batches import NO_COLUMN, UNSET, Batch, Column, Faults, Spelling, loosely
from . import casts, traits
from .casts import Converted
from .times import DATE, Times, read_times
from .unset import as_set, is_unset, names_nothing, without_unset, without_zeros

Method = TypeVar("Method", bound=Callable[..., Any])


def _once(method: Method) -> Method:
    """Like functools.cache, but the results are freed with their batch."""

    def cached(self: "Records", *arguments: Any) -> Any:
        if (key := (method, *arguments)) not in self._results:
            self._results[key] = method(self, *arguments)
        return self._results[key]

    return cast(Method, cached)


class Records:
    """A topic adds two columns: each record's key, and the time at which it was `written`.

    Every experiment gets the same arrays, so none may change them.
    """

    def __init__(
        self,
        batch: Batch,
        spelling: Spelling,
        keys: Sequence[bytes | None] | None = None,
        written: Whole | None = None,
    ) -> None:
        # The arms may be in a field that is called `experiment`.
        if spelling.fields.experiment == spelling.fields.arm:
            spelling = spelling.with_fields(experiment=NO_COLUMN)
        self.batch, self.spelling, self.keys = batch, spelling, keys
        self.written = np.full(len(batch), DAWN) if written is None else written
        self._results: dict[tuple[Any, ...], Any] = {}
        self._has_unset, fields = UNSET in batch.names(), spelling.fields
        if self._has_unset:
            never_zero = fields.experiment, *self._propensity_paths()
            self.batch = without_zeros(without_unset(batch, [fields.timestamp]), never_zero)
        if faults := self._unplaceable():
            self.batch = self.batch.with_faults(faults)

    def __len__(self) -> int:
        return len(self.batch)

    @_once
    def column(self, path: str) -> Column:
        return self.batch.column(path)

    @_once
    def unreadable(self, path: str) -> Faults:
        """The rows in which the field is inside text that does not parse."""
        return self.batch.unreadable(path)

    @_once
    def ids(self, path: str) -> Converted:
        batch = without_unset(self.batch, [path]) if self._has_unset else self.batch
        found = casts.ids(batch.column(path), path)
        found.faults.add(self.unreadable(path))
        return found

    @_once
    def numbers(self, name: str, path: str, key: str | None = None) -> Converted:
        """Of a field, or of one key in its mappings. `name` is for messages."""
        found = casts.numbers(self._field(path, key), name, self.spelling.decimal_mark)
        found.faults.add(self.unreadable(path))
        return found

    @_once
    def _field(self, path: str, key: str | None) -> Column:
        return self.column(path) if key is None else self.column(path).child(key)

    @_once
    def where(self, path: str, test: Callable[[Any], bool]) -> Mask:
        return self.column(path).where(test)

    @_once
    def has(self, path: str) -> Mask:
        """The rows with a value there, or with text that may hide one."""
        has = ~self.column(path).missing()
        has[list(self.unreadable(path))] = True
        return has

    @functools.cached_property
    def timestamps(self) -> Converted:
        return Converted(*self._timestamps[:3])

    @functools.cached_property
    def dated(self) -> Mask:
        """The rows whose time is only the start of their day."""
        return np.asarray(self._timestamps.forms == DATE)

    def past_timestamps(self) -> Whole:
        """Give the timestamps, with DAWN for one in the future, which is somebody's bad clock."""
        times = self.timestamps.values
        return np.where(times <= now(), times, DAWN)

    def time_traits(self) -> dict[str, Mask]:
        found = traits.time_traits(self._timestamps)
        found["zoned"] |= ~self.timestamps.given & (self.written != DAWN)
        return {name: found[name] for name in found.keys() - traits.explained(self.spelling.fields)}

    def number_traits(self, path: str, key: str | None = None) -> dict[str, Mask]:
        """Of a field that is read as numbers, or of one key in its mappings."""
        return traits.number_traits(self._field(path, key), self.spelling.decimal_mark)

    @functools.cached_property
    def _timestamps(self) -> Times:
        fields = self.spelling.fields
        found = read_times(self.column(fields.timestamp), fields)
        found.faults.add(self.unreadable(fields.timestamp))
        return found

    @functools.cached_property
    def times(self) -> Whole:
        """Each row's timestamp, or else its record's. DAWN if it has none, or a bad one."""
        times = np.where(self.timestamps.given, self.timestamps.values, self.written)
        times[list(self.timestamps.faults)] = DAWN
        return times

    @functools.cached_property
    def latest_times(self) -> Whole:
        """The same, or the end of the day where only that is known."""
        latest: Whole = latest_possible(self.times, self.dated)
        return latest

    @functools.cached_property
    def has_arm(self) -> Mask:
        """A label such as NA is an arm only beside propensities.

        So is a zero that may be unset, unless its record passes the source's `exposure` test.
        """
        path = self.spelling.fields.arm
        sure = self.is_set(path)
        if self._has_unset and self.spelling.exposure:
            sure = sure | (self.has(path) & ~self.where(path, names_nothing))
        sure = sure & self.may_be_exposure
        return sure if (sure == self._some_arm).all() else sure | self.has_propensities

    @functools.cached_property
    def may_have_arm(self) -> Mask:
        """The rows whose arm is a zero that nothing in the record shows to be meant."""
        if not self._has_unset:
            return np.zeros(len(self), np.bool_)
        return is_unset(self.batch, self.spelling.fields.arm) & self._some_arm & ~self.has_arm

    def with_arms(self, rows: Mask, faults: Faults) -> "Records":
        """Take the zero in the arm's field of those rows as meant, and add some faults."""
        batch = as_set(self.batch, self.spelling.fields.arm, rows).with_faults(faults)
        return Records(batch, self.spelling, self.keys, self.written)

    def is_set(self, path: str) -> Mask:
        """The rows with a value there that is more than a zero or a default that was left out."""
        return self.has(path) & ~is_unset(self.batch, path) if self._has_unset else self.has(path)

    @functools.cached_property
    def may_be_exposure(self) -> Mask:
        passes = np.ones(len(self), np.bool_)
        for path, accepts in self.spelling.exposure.items():
            passes &= self.where(self.spelling.path(path), accepts)
        return passes

    @functools.cached_property
    def _some_arm(self) -> Mask:
        """A record that fails its source's `exposure` has none, whatever its fields say."""
        return ~self.column(self.spelling.fields.arm).empty() & self.may_be_exposure

    @functools.cached_property
    def has_propensities(self) -> Mask:
        """Beside an arm."""
        lacking = self._some_arm.copy()
        for path in self._propensity_paths():
            if lacking.any():
                lacking &= ~self.has(path)
        return self._some_arm & ~lacking

    def left_out(self, paths: Collection[str]) -> Mask:
        """The rows with an arm in which these fields hold only zeros that may be unset."""
        rows = self.has_arm & self._has_unset
        for path in paths if self._has_unset else ():
            rows &= self.column(path).empty() | is_unset(self.batch, path)
        return rows

    def _unplaceable(self) -> Faults:
        """Give the rows that may be exposures, but hide that or their assignment in broken text."""
        fields, faults = self.spelling.fields, Faults()
        for path in self.spelling.exposure:
            faults.add(self.unreadable(self.spelling.path(path)))
        drawn = fields.propensities, fields.propensity, fields.propensity_prefix
        context = fields.segment, fields.policies, fields.policy_prefix
        for path in fields.arm, fields.experiment, *drawn, *context:
            if unreadable := self.unreadable(path):
                faults.add(unreadable.among(self.may_be_exposure))
        return faults

    def _propensity_paths(self) -> list[str]:
        fields = self.spelling.fields
        parent, dot, prefix = fields.propensity_prefix.rpartition(".")
        names = self.batch.column(parent).names() if dot else self.batch.names()
        own = [parent + dot + name for name in names if loosely(name).startswith(loosely(prefix))]
        return [fields.propensities, fields.propensity, *own]
