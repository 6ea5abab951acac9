"""What a survey keeps of one experiment's exposures, and of one kind of action."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from streaming_ci._base.arrays import Indices

from ..._reading import Converted
from .unit_sample import Rows, UnitSample

_MOST_EXPOSED, _MOST_ACTIONS = 250_000, 50_000  # rows, in each sample


def _exposure_sample() -> UnitSample:
    return UnitSample(_MOST_EXPOSED, firsts_only=True)


def _action_sample() -> UnitSample:
    return UnitSample(_MOST_ACTIONS)


@dataclass
class Numbers:
    """One field's cells, in some of the rows."""

    cells: int = 0
    readable: int = 0
    unreadable: int = 0
    negative: int = 0
    least: float = np.inf
    most: float = -np.inf
    is_binary: bool = True

    @classmethod
    def pooled(cls, parts: Iterable["Numbers"]) -> "Numbers":
        whole = cls()
        for part in parts:
            whole.cells += part.cells
            whole.readable += part.readable
            whole.unreadable += part.unreadable
            whole.negative += part.negative
            whole.least = min(whole.least, part.least)
            whole.most = max(whole.most, part.most)
            whole.is_binary &= part.is_binary
        return whole

    @property
    def empty(self) -> int:
        return self.cells - self.readable - self.unreadable

    def add(self, numbers: Converted, rows: Indices) -> None:
        values = numbers.values[rows]
        bad = np.isinf(values) | ~numbers.faults.clear_of(len(numbers.values))[rows]
        values = values[np.isfinite(values)]
        self.cells += len(rows)
        self.readable += len(values)
        self.unreadable += int(bad.sum())
        self.negative += int((values < 0).sum())
        self.least = float(values.min(initial=self.least))
        self.most = float(values.max(initial=self.most))
        self.is_binary &= bool(((values == 0) | (values == 1)).all())


@dataclass
class Exposures:
    """Of one experiment in one source. In the samples, a row's value is its arm's number."""

    counts: Counter[str] = field(default_factory=Counter)  # by arm, in the order of their numbers
    arm_names: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    users: UnitSample = field(default_factory=_exposure_sample)
    # By the field of an account, a store or the like.
    groups: dict[str, UnitSample] = field(default_factory=lambda: defaultdict(_exposure_sample))
    in_groups: Counter[str] = field(default_factory=Counter)  # the exposures that have each
    anonymous: int = 0
    has_propensities: bool = False
    # By arm and column, in a source that may be a table of users.
    columns: dict[tuple[str, str], Numbers] = field(default_factory=lambda: defaultdict(Numbers))

    def renumbered(self, rows: Rows, arms: list[str]) -> Rows:
        """Keep a sample's rows of these arms, each with its place among them as its value."""
        places = np.array([arms.index(arm) if arm in arms else -1 for arm in self.counts])
        rows = rows.copy()
        rows["value"] = places[rows["value"].astype(np.intp)]
        return rows[rows["value"] >= 0]


@dataclass
class Actions:
    """Of one kind in one source."""

    count: int = 0
    users: UnitSample = field(default_factory=_action_sample)
    amounts: dict[str, Numbers] = field(default_factory=lambda: defaultdict(Numbers))  # by path
    # By the path of the amount and that of the group, which is "" for the users themselves.
    spending: dict[tuple[str, str], UnitSample] = field(
        default_factory=lambda: defaultdict(_action_sample)
    )
    in_groups: Counter[str] = field(default_factory=Counter)  # the actions that have each
    # The placeholders of the actions that have no other id, with "" for none at all. They go by
    # the path of a group that these lack too, which is "" for the users themselves.
    false_ids: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    currencies: set[str] = field(default_factory=set)
    statuses: set[str] = field(default_factory=set)
