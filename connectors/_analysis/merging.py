"""From what the user wrote, as keywords and as a config, to an analysis's settings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.limits import choice
from streaming_ci._base.text import quote, unknown
from streaming_ci._base.times import DAWN, NEVER, now
from streaming_ci._design import FLOOR_DECAY, SETTINGS, Split

from .._batches import NO_COLUMN, PATH_NAMES, Column, Fields, Say, in_words
from .._config import JOIN_SETTINGS, Config, Overrides, WrittenConfig
from .._reading import SURELY, read_times
from .count_rows import CountRows
from .mode import Mode
from .no_propensities import NoPropensities
from .periods import read_periods
from .settings import Request, Settings

# Each keyword that stands for one of `Fields`.
_FIELDS = {f"{name}_column": name for name in PATH_NAMES if name != "policies"} | {
    name: name for name in ("propensity_prefix", "time_format", "time_zone")
}
_READING = (
    "as_of",
    "config",
    "count_column",
    "cumulative",
    "decimal_mark",
    "every",
    "keep_order",
    "no_propensities",
    "order_by",
    "period_weights",
    "skip_invalid",
    "where",
)
_KEYWORDS = (*SETTINGS, *JOIN_SETTINGS, *_FIELDS, *_READING)
_NO_PROPENSITY_FIELDS = {"propensities": "", "propensity": "", "propensity_prefix": NO_COLUMN}


def merge_settings(keywords: Mapping[str, Any], note: Say = lambda message: None) -> Settings:
    """Merge the keywords over their `config`, and then check the result.

    A keyword is a flag of the command or a setting of an experiment, and None leaves it out.
    `config` is a path or a mapping, `period_weights` a source, and `where` has pairs of a column
    and a value.
    """
    given = {name: value for name, value in keywords.items() if value is not None}
    _check_keywords(given)
    may_repeat_units = given.get("unit") != ""
    if not may_repeat_units:
        del given["unit"]
    design = {name: given[name] for name in SETTINGS if name in given}
    joining = {name: given[name] for name in JOIN_SETTINGS if name in given}
    paths = {_FIELDS[name]: given[name] for name in _FIELDS if name in given}
    if paths.get("segment"):
        design.setdefault("segments", True)
    mode = _mode(given)
    design = mode.design_settings(design, joining, has_config="config" in given)

    written = WrittenConfig(given["config"], "analyze") if "config" in given else None
    fields = replace(Fields() if written is None else written.fields(), **paths)
    defaults = {}
    if "period_weights" in given:
        table, arms = given["period_weights"], given.get("arms", ())
        design["split"] = read_periods(table, fields, arms, in_words(note))
        defaults["floor_decay"] = FLOOR_DECAY  # the weights are a bandit's, so they keep its floor
        paths |= _NO_PROPENSITY_FIELDS

    if written is None:
        config = None
        requests = [Request(defaults | _arms_of_split(design.get("split")) | design, joining)]
    else:
        config = written.checked(_overrides(design | joining, defaults))
        requests = [
            Request(design, joining, config.experiments[name])
            for name in _chosen(config, design.get("name"))
        ]
    return Settings(
        requests=requests,
        config=config,
        mode=mode,
        fields=paths,
        decimal_mark=_decimal_mark(given.get("decimal_mark")),
        only_chosen=mode.only_chosen or "propensity_column" in given,
        where=given.get("where", ()),
        order_by=given.get("order_by"),
        keep_order=given.get("keep_order", False),
        skip_invalid=given.get("skip_invalid", False),
        as_of=_export_time(given["as_of"], fields) if "as_of" in given else NEVER,
        every=given.get("every"),
        may_be_counts="count_column" not in given,
        may_repeat_units=may_repeat_units,
    )


def _check_keywords(given: Mapping[str, Any]) -> None:
    for name in given:
        if name not in _KEYWORDS:
            raise InvalidDesign(unknown("keyword", name, _KEYWORDS))
    in_place_of_propensities = [
        "split" in given,
        "period_weights" in given,
        bool(given.get("no_propensities")),
    ]
    if sum(in_place_of_propensities) > 1:
        raise InvalidDesign("--split, --period-weights and --no-propensities exclude each other")
    if given.get("order_by") and given.get("keep_order"):
        raise InvalidDesign("--order-by and --keep-order contradict each other; use one")


def _mode(given: Mapping[str, Any]) -> Mode:
    if given.get("count_column") and given.get("no_propensities"):
        raise CountRows.refusal()
    if given.get("count_column"):
        return CountRows(given["count_column"], given.get("cumulative"))
    if "cumulative" in given:
        raise InvalidDesign("--cumulative and --no-cumulative speak of counts; add --count-column")
    if given.get("no_propensities"):
        return NoPropensities()
    return Mode()


def _arms_of_split(split: Any) -> dict[str, Any]:
    """A split that gives each arm's weight lists the arms too."""
    if isinstance(split, Split):
        return {"arms": split.arms}
    if isinstance(split, Mapping):
        return {"arms": list(split)}
    return {}


def _overrides(keywords: Mapping[str, Any], defaults: Mapping[str, Any]) -> Overrides:
    settings = dict(keywords)
    experiment = settings.pop("name", None)
    if "baseline" in settings:
        settings["baseline"] = None  # it may be an arm's name, which only the log can tell
    return Overrides(settings, defaults, experiment)


def _chosen(config: Config, name: str | None) -> list[str]:
    """The experiments to analyse: the one that is named, or else all."""
    names = list(config.experiments)
    if not names:
        raise InvalidDesign("every experiment is archived, and has lost its settings")
    return names if name is None else [choice("experiment", name, names)]


def _decimal_mark(given: str | None) -> str:
    return choice("--decimal-mark", given, (".", ",")) + SURELY if given else "."


def _export_time(given: Any, fields: Fields) -> int:
    time = int(read_times(Column([given]), fields).values[0])
    if not DAWN < time <= now():
        raise InvalidDesign(
            f"--as-of takes a time that has passed, such as 2026-03-08T06:00Z, not {quote(given)}"
        )
    return time
