"""Where an event's parts are in a record: one mapping for files and Kafka."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace

import numpy as np

from streaming_ci._base.arrays import Mask

from .batch import Batch


@dataclass(frozen=True)
class Fields:
    """Each is a column, a key, or a dotted path into nested JSON."""

    experiment: str = "experiment"
    id: str = "id"
    arm: str = "arm"
    reward: str = "reward"
    propensities: str = "propensities"
    propensity: str = "propensity"
    propensity_prefix: str = "p_"
    timestamp: str = "timestamp"
    policies: str = "policies"
    policy_prefix: str = "policy_"
    segment: str = "segment"


FIELD_NAMES = tuple(each.name for each in fields(Fields))


@dataclass(frozen=True)
class Dialect:
    """What was learnt of one file. A topic has the defaults."""

    find: Callable[[str], str] = str  # the path of a field, as the source really spells it
    columns: Mapping[str, str] = field(default_factory=dict)  # each arm's, if not prefix and label
    decimal_mark: str = "."
    only_chosen: bool = False  # the chosen arm's field is read whatever else a record has
    rounded: bool = False  # a sum of propensities may be as far from 1 as their digits allow


class Naming:
    """How one topic or file names things, and what can be told of a record from that alone.

    `renamed` gives its own paths for `unit` and for the fields that units and metrics go by.
    """

    def __init__(
        self, fields: Fields, source: str | None = None, renamed: Mapping[str, str] | None = None
    ) -> None:
        self.fields, self.source, self.renamed = fields, source, renamed or {}

    def path(self, name: str) -> str:
        return self.renamed.get(name, name)

    def with_fields(self, **paths: str) -> "Naming":
        return Naming(replace(self.fields, **paths), self.source, self.renamed)

    def roles(self, batch: Batch) -> tuple[Mask, Mask]:
        """The rows that have an arm, and those of them that have propensities too."""
        fields, arms = self.fields, batch.column(self.fields.arm)
        if arms.is_absent:
            return np.zeros(len(batch), np.bool_), np.zeros(len(batch), np.bool_)
        parent, dot, prefix = fields.propensity_prefix.casefold().rpartition(".")
        names = (
            batch.column(fields.propensity_prefix[: len(parent)]).names() if dot else batch.names()
        )
        start = fields.propensity_prefix[: len(parent + dot)]
        paths = [
            fields.propensities,
            fields.propensity,
            *(start + name for name in names if name.casefold().startswith(prefix)),
        ]
        logged = ~arms.empty()
        unlogged = logged.copy()
        for path in paths:
            if unlogged.any():
                unlogged &= batch.column(path).missing()
        logged &= ~unlogged
        return logged | ~arms.missing(), logged


def loosely(name: str) -> str:
    """A column's name without the case and spacing that spreadsheets change."""
    return "_".join(name.casefold().split())
