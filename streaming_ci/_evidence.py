"""What every decision on an experiment rests on: its sums, and the counts of its joins."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import fields, replace
from itertools import zip_longest
from typing import Any, NamedTuple, Protocol, Self, TypeVar, cast

import msgspec

from ._base.locks import locked
from ._base.stored import opening
from ._decision import Counts, UnitCounts
from ._design import AllocationRate
from ._state import Accumulator, Buffer, Join

_Counted = TypeVar("_Counted", Counts, UnitCounts)


class JoinCounts(msgspec.Struct):
    """What became of events on their way through one join, or through several."""

    counts: Counts = msgspec.field(default_factory=Counts)
    units: UnitCounts | None = None

    def __add__(self, other: "JoinCounts") -> "JoinCounts":
        counts = _added(self.counts, other.counts)
        if self.units is None or other.units is None:
            return JoinCounts(counts, self.units or other.units)
        return JoinCounts(counts, _added(self.units, other.units))


class CountingJoin(Join, Protocol):
    """What an experiment asks of a join's matcher."""

    counts: Counts

    @property
    def pending(self) -> int: ...

    def unit_counts(self) -> UnitCounts | None: ...


class Reading(NamedTuple):
    """The sums and the counts, as of one step."""

    state: Accumulator
    counts: Counts
    units: UnitCounts | None


class Evidence:
    """Reads and saves an experiment's buffer together with the counts of the joins that feed it."""

    def __init__(self, buffer: Buffer, earlier: JoinCounts | None = None) -> None:
        self.buffer = buffer
        self._lock = buffer._lock
        # Of the joins that fed it before it was saved, and that were not saved with it.
        self._earlier = earlier or JoinCounts()
        # For each join: gives a copy that has all that the join has accepted, if this has not.
        self.catch_ups: list[Callable[[], Evidence | None]] = []

    def caught_up(self) -> "Evidence":
        """Give itself, or a copy if a signal's handler has stopped a join short of some events."""
        for catch_up in self.catch_ups if self._lock.is_held() else ():
            if (copy := catch_up()) is not None:
                return copy
        return self

    @property
    def joins(self) -> list[CountingJoin]:
        """Those that feed it now. A join adds its matcher here."""
        return cast(list[CountingJoin], self.buffer.joins)

    @locked
    def read(self) -> Reading:
        state = self.buffer.read()
        total = self._total()
        return Reading(state, replace(total.counts), deepcopy(total.units))

    @locked
    def save(self, without: CountingJoin | None = None) -> dict[str, Any]:
        """Give the saved experiment. A join that saves its own counts names itself as `without`."""
        saved = self.buffer.save()
        total = self._total(without)
        # Their pending events are not saved, so those will never come.
        total = JoinCounts(replace(total.counts, pending=0), total.units)
        if total != JoinCounts():
            saved["joins"] = msgspec.to_builtins(total)
        return saved

    @classmethod
    def restore(cls, saved: Any, weights: AllocationRate | None) -> Self:
        buffer = Buffer.restore(saved, weights)
        with opening("experiment"):
            earlier = msgspec.convert(saved.get("joins", {}), JoinCounts)
            names = {metric.name for metric in buffer.design.measured}
            if (units := earlier.units) and not names == set(units.matched) == set(units.counted):
                raise ValueError("the counts of its joins are of other metrics")
        return cls(buffer, earlier)

    def _total(self, without: CountingJoin | None = None) -> JoinCounts:
        total = self._earlier
        for join in self.joins:
            if join is not without:
                total += JoinCounts(replace(join.counts, pending=join.pending), join.unit_counts())
        return total


def _added(first: _Counted, second: _Counted) -> _Counted:
    sums: dict[str, Any] = {}
    for field in fields(first):
        one, other = getattr(first, field.name), getattr(second, field.name)
        if isinstance(one, dict):
            sums[field.name] = {name: one.get(name, 0) + other.get(name, 0) for name in one | other}
        elif isinstance(one, list):
            sums[field.name] = [a + b for a, b in zip_longest(one, other, fillvalue=0)]
        else:
            sums[field.name] = one + other
    return type(first)(**sums)
