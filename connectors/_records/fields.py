"""Where an event's parts are in a record: one mapping for files and Kafka."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

from streaming_ci._base.paths import Record, flattened, getter
from streaming_ci._base.text import is_empty, is_missing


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


class Naming:
    """How one topic or file names things, and what can be told of a record from that alone.

    `renamed` gives its own paths for `unit` and for the fields that units and metrics go by.
    """

    def __init__(
        self, fields: Fields, source: str | None = None, renamed: Mapping[str, str] | None = None
    ) -> None:
        self.fields, self.source, self.renamed = fields, source, renamed or {}
        self.experiment, self.reward = getter(fields.experiment), getter(fields.reward)
        self._arm = getter(fields.arm)
        self._vector, self._chosen = getter(fields.propensities), getter(fields.propensity)

    def path(self, name: str) -> str:
        return self.renamed.get(name, name)

    def with_fields(self, **paths: str) -> "Naming":
        return Naming(replace(self.fields, **paths), self.source, self.renamed)

    def has_arm(self, record: Record) -> bool:
        arm = self._arm(record)
        return not (is_empty(arm) or (is_missing(arm) and not self.has_propensities(record)))

    def has_propensities(self, record: Record) -> bool:
        if not (is_missing(self._vector(record)) and is_missing(self._chosen(record))):
            return True
        prefix = self.fields.propensity_prefix.casefold()
        cells = flattened(record) if "." in prefix else record
        return any(
            key.casefold().startswith(prefix) and not is_missing(cells[key]) for key in cells
        )


def loosely(name: str) -> str:
    """A column's name without the case and spacing that spreadsheets change."""
    return "_".join(name.casefold().split())
