"""Where an event's parts are in a source's records, and how their values are written."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple
from zoneinfo import ZoneInfo

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import listing, quote
from streaming_ci._design import Design
from streaming_ci._join import OneOf

_NAMED_FORMATS = "", "iso", "unix", "date", "excel", "excel date"
NO_COLUMN = "\0"
# A field that lists, with spaces between, the paths of a record's zeros that may be no values.
UNSET = "\0unset"


@dataclass(frozen=True)
class Fields:
    """All but the last two are a column, a key, or a dotted path into nested JSON."""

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
    time_zone: str = ""  # of the times that have none
    time_format: str = ""

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.time_zone) if self.time_zone else None
        except (KeyError, ValueError, OSError):
            raise InvalidDesign(
                f'unknown time zone {quote(self.time_zone)}; name one such as "America/New_York"'
            ) from None
        if "%" not in self.time_format and self.time_format not in _NAMED_FORMATS:
            raise InvalidDesign(
                f"unknown time format {quote(self.time_format)}; write one such as %d/%m/%Y, or "
                f"use one of {listing(_NAMED_FORMATS[1:])}"
            )

    def effective(self, name: str) -> str:
        """To say what is assumed anyway changes nothing that was read."""
        value: str = getattr(self, name)
        return "" if name.startswith("time_") and value in ("UTC", "iso", "unix") else value


FIELD_NAMES = tuple(each.name for each in fields(Fields))
PATH_NAMES = tuple(
    name for name in FIELD_NAMES if not name.endswith(("_prefix", "_zone", "_format"))
)


class Alias(NamedTuple):
    """A field with another id of a record's user, in the records that pass its tests."""

    path: str
    when: Mapping[str, OneOf]


@dataclass(frozen=True)
class Spelling:
    """How one file or topic writes its records: what the config says, and what a file shows."""

    fields: Fields = Fields()
    source: str | None = None  # its name in the config
    # Its own paths for `unit` and `alias`, and for the fields that units and metrics go by.
    renamed: Mapping[str, str] = field(default_factory=dict)
    exposure: Mapping[str, OneOf] = field(default_factory=dict)  # the tests that one must pass
    find: Callable[[str], str | None] = str  # a column, whatever its case and spacing
    columns: Mapping[str, str] = field(default_factory=dict)  # each arm's, if not prefix and label
    decimal_mark: str = "."
    only_chosen: bool = False  # the chosen arm's field is read whatever else a record has
    rounded: bool = False  # a sum of propensities may be as far from 1 as their digits allow
    aliases: tuple[Alias, ...] = ()

    def path(self, name: str) -> str:
        path = self.renamed.get(name, name)
        return self.find(path) or path

    def unit_path(self, unit: str) -> str:
        return self.path(self.renamed.get("unit") or unit)

    def reward_paths(self, design: Design) -> list[str]:
        """The reward's field, and then each metric's."""
        own = (self.path(metric.value or name) for name, metric in design.rewards.items())
        return [self.fields.reward, *own]

    def arm_columns(self, design: Design) -> list[str]:
        """Where each arm's propensity is, if it has a field of its own."""
        prefix = self.fields.propensity_prefix
        return [self.columns.get(str(arm)) or self.path(f"{prefix}{arm}") for arm in design.arms]

    def with_fields(self, **paths: str) -> "Spelling":
        return replace(self, fields=replace(self.fields, **paths))


def loosely(name: str) -> str:
    """A column's name without the case and spacing that spreadsheets change."""
    return "_".join(name.casefold().split())
