"""Noticing that a log's rows are not independent, since a user, an account or a store repeats."""

import math
import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streaming_ci._base.arrays import Floats
from streaming_ci._base.paths import flattened
from streaming_ci._base.text import quote
from streaming_ci._decision import Caution, caution
from streaming_ci._join import NO_DIGEST

from .._addressing import REWARD, Events, Recipient, id_digests
from .._batches import contents, loosely
from .._reading import Records
from .clustering import MOST_WIDENING, Clustering, Residuals
from .shuffling import as_fractions, lots_of
from .sorting import sort
from .spool import Spool

_UNITS = (
    "user|account|store|customer|visitor|member|client|company|org|organi[sz]ation|team|workspace"
    "|tenant|shop|merchant|seller|household|school|player|subscriber|person|contact|patient"
    "|student|employee|driver|rider|buyer|shopper|recipient|profile|clinic"
)
_UNIT_COLUMN = re.compile(
    rf"({_UNITS})(_?(id|uid|uuid|guid|key|no|number|name))?"
    r"|(device|anonymous|distinct|user_pseudo|cookie|browser|cluster)_?id|uid"
)


def names_a_unit(path: str) -> bool:
    """Say whether a field has the name of a user, an account, a store or the like."""
    return bool(_UNIT_COLUMN.fullmatch(loosely(path.rpartition(".")[2])))


class _Rows(NamedTuple):
    """Assignments, as far as the check needs them."""

    keys: NDArray[Any]  # the unit, which is negative if there is none, and then the event's id
    numbers: Floats  # the arm, the reward and its denominator

    def take(self, places: NDArray[Any] | slice) -> Self:
        return type(self)(self.keys[places], self.numbers[places])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


class Repeats(NamedTuple):
    warning: Caution | None = None  # the most serious
    cluster_size: float = 1.0  # of the units that decide the arm, which the test of the pulls needs


class RepeatedUnits:
    """Follows each column that has the name of a unit, for one experiment.

    Where rewards are joined later, only a column that decides the arm matters, and the rewards of
    one unit are taken to be alike.
    """

    def __init__(self, recipient: Recipient) -> None:
        self._rules, design = recipient.rules, recipient.checker.design
        self._has_rewards = self._rules.reward_window is None
        self._arm_place = len(design.measured) if self._has_rewards else 0
        measured = [metric.name for metric in design.measured]
        self._reward_places = [measured.index(part) for part in design.primary_metric.parts]
        self._spool = Spool[_Rows]()
        self._places: dict[str, list[int]] = {}  # of each column's rows in the spool
        self._rng = np.random.default_rng(0)

    def see(self, records: Records, events: Events) -> None:
        events = events.select(events.kinds != REWARD)
        paths = self._unit_columns(records, events)
        if not paths:
            return
        numbers, ids = self._numbers(events), lots_of(events, self._rng)
        for path in paths:
            units = id_digests(records.ids(path).values)[events.rows]
            keys = np.where(units == NO_DIGEST, -ids, as_fractions(units)) + 1j * ids
            rows = _Rows(keys, numbers).take(numbers[:, 0] >= 0)  # an outsider has no arm
            self._places.setdefault(path, []).append(self._spool.put(rows))

    def found(self, arms: int, baseline: int) -> Repeats:
        """Give what the columns show, once the whole log has been seen."""
        blocks, notes, cluster_size = [], [], 1.0
        for path, places in self._places.items():
            clustering = Clustering(arms, baseline)
            clustering.add_all(self._residuals(places, arms))
            if not (clustering.decides_arm or (self._has_rewards and clustering.has_repeats)):
                continue
            if clustering.decides_arm:
                cluster_size = max(cluster_size, clustering.cluster_size)
            widening = clustering.widening()
            details: dict[str, Any] = {
                "column": quote(path),
                "flag": shlex.quote(path),
                "rows": clustering.rows,
                "units": clustering.units,
                "decides": ", each of which keeps to one arm" if clustering.decides_arm else "",
            }
            if widening > MOST_WIDENING:
                blocks.append(caution("repeated_units", effect=self._effect(widening), **details))
            else:
                notes.append(caution("minor_repeats", **details))
        return Repeats(next(iter(blocks + notes), None), cluster_size)

    def _effect(self, widening: float) -> str:
        if widening == math.inf:
            return "That is too few to judge the arms by"
        amount = f"{widening - 1.0:.0%}" if self._has_rewards else f"up to {widening - 1.0:.0%}"
        return f"Allowing for that would widen the interval by {amount}"

    def _unit_columns(self, records: Records, events: Events) -> list[str]:
        if not events.size:
            return []
        spelling, unit = records.spelling, self._rules.unit
        in_use = {spelling.fields.arm, spelling.fields.id, spelling.fields.segment}
        if unit is not None:
            in_use = {
                spelling.unit_path(unit),
                *(spelling.path(it.path) for it in spelling.aliases),
            }
        paths = flattened(records.batch.record(int(events.rows[0])), 2)
        return [
            path
            for path in dict.fromkeys([*self._places, *records.batch.names(), *paths])
            if path not in in_use and names_a_unit(path)
        ]

    def _numbers(self, events: Events) -> Floats:
        data, lengths = contents(events.payloads)
        values, starts = data.view("<f8"), (np.cumsum(lengths) - lengths) // 8
        numbers = np.ones((events.size, 3))
        numbers[:, 0] = values[starts + self._arm_place]
        for column, place in enumerate(self._reward_places if self._has_rewards else (), 1):
            numbers[:, column] = values[starts + place]
        return numbers

    def _residuals(self, places: list[int], arms: int) -> Iterator[Residuals]:
        """Give the rows unit by unit, each with its distance from its arm's value."""
        totals = np.zeros((2, arms))
        for rows in map(self._spool.get, places):
            drawn = rows.numbers[:, 0].astype(np.intp)
            totals += [np.bincount(drawn, column, arms) for column in rows.numbers.T[1:]]
        values = totals[0] / np.where(totals[1] != 0.0, totals[1], 1.0) * self._has_rewards
        for rows in _without_retries(sort(map(self._spool.get, places))):
            drawn, rewards, denominators = rows.numbers.T
            drawn = drawn.astype(np.intp)
            yield Residuals(rows.keys.real, drawn, rewards - values[drawn] * denominators)


def _without_retries(parts: Iterable[_Rows]) -> Iterator[_Rows]:
    """Keep the first of each run of one unit and one id."""
    last = complex(math.nan)
    for rows in parts:
        is_new = rows.keys != np.append(last, rows.keys[:-1])
        last = rows.keys[-1]
        if is_new.any():
            yield rows.take(is_new)
