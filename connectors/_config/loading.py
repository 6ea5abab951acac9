"""Reading the config of `run`, `serve` and `analyze`, from a TOML file or a mapping."""

import contextlib
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, TypeVar

import msgspec

from streaming_ci._base.errors import InvalidDesign, InvalidEvent
from streaming_ci._base.limits import check_arms, flag
from streaming_ci._base.text import listing, quote, unknown
from streaming_ci._base.times import DAWN, instant
from streaming_ci._design import SETTINGS, Design
from streaming_ci._events import checker_for
from streaming_ci._join import JoinRules

from .._batches import FIELD_NAMES, Fields, Spelling
from .files import TABLES, read_document
from .overrides import Overrides
from .settings import HttpSettings, KafkaSettings
from .sources import ALIASES, EXPOSURE, as_first_released, checked_source, spelling_of

T = TypeVar("T")
ConfigSource = str | os.PathLike[str] | Mapping[str, Any]
Purpose = Literal["run", "serve", "analyze"]

JOIN_SETTINGS = tuple(each.name for each in fields(JoinRules))
_AS_JSON = EXPOSURE, ALIASES


@dataclass(frozen=True)
class ExperimentSettings:
    design: Design
    rules: JoinRules
    start: int | None = None  # the time to count from, which is DAWN for "earliest"
    paths: dict[str, str] = field(default_factory=dict)  # the topics' own that it reads by

    @property
    def keys(self) -> list[str]:
        """Those that a `[sources]` table can rename for it."""
        design, unit = self.design, self.rules.unit
        in_use = {
            "policies": design.policies,
            "policy_prefix": design.policies,
            "segment": design.segments,
        }
        keys = [name for name in FIELD_NAMES if in_use.get(name, True)]
        keys += [EXPOSURE, *(["unit", "alias", ALIASES, unit] if unit else [])]
        keys += design.covariates
        for metric in design.rewards.values():
            keys += filter(None, [*metric.when, metric.value or (None if unit else metric.name)])
        return keys


@dataclass(frozen=True)
class Config:
    kafka: KafkaSettings
    experiments: dict[str, ExperimentSettings]
    fields: Fields
    http: HttpSettings | None
    sources: dict[str, dict[str, str]]  # as `checked_source` gives them
    archived: tuple[str, ...] = ()

    def spelling(self, source: str | None) -> Spelling:
        return spelling_of(source, self.sources.get(source or "", {}), self.fields)

    @property
    def source_names(self) -> set[str]:
        """Of every topic or file that the config speaks of."""
        metrics = (each for own in self.experiments.values() for each in own.design.measured)
        return {*self.kafka.topics, *self.sources}.union(*(metric.source for metric in metrics))

    @property
    def join_rules(self) -> dict[str, JoinRules]:
        return {name: each.rules for name, each in self.experiments.items()}


class WrittenConfig:
    """A config as the user wrote it, with no default filled in and no setting checked."""

    def __init__(self, source: ConfigSource, purpose: Purpose) -> None:
        self._name = "config" if isinstance(source, Mapping) else os.fspath(source)
        self._purpose = purpose
        with self._naming_it():
            document = source if isinstance(source, Mapping) else read_document(Path(source))
            if purpose == "analyze":
                document = _without_connections(document)
            self._document = _expand(document)
            _check_keys("table", self._document, TABLES)

    def fields(self) -> Fields:
        with self._naming_it():
            return table("fields", Fields, self._document.get("fields", {}))

    def checked(self, overrides: Overrides) -> Config:
        """Merge the overrides into the experiments' tables, and then check everything."""
        document = self._document
        tables = document.get("experiments", {})
        fields = self.fields()
        with self._naming_it():
            experiments = _experiments(tables, self._purpose == "analyze", overrides)
            archived = tuple(name for name in tables if name not in experiments)
            replaced = [
                path
                for name in experiments
                for path in overrides.of(name).replaced_fields(tables[name])
            ]
            config = Config(
                table("kafka", KafkaSettings, document.get("kafka", {})),
                experiments,
                fields,
                table("http", HttpSettings, document["http"]) if "http" in document else None,
                _sources(
                    document.get("sources", {}), experiments.values(), replaced, bool(archived)
                ),
                archived,
            )
            if self._purpose == "run":
                _check_for_worker(config)
                for each in experiments.values():
                    each.paths.update(_own_paths(config, each))
            if self._purpose != "serve" and not tables:
                raise InvalidDesign("there is no [experiments.NAME] table")
        return config

    @contextlib.contextmanager
    def _naming_it(self) -> Iterator[None]:
        try:
            yield
        except InvalidDesign as error:
            raise InvalidDesign(f"{self._name}: {error}") from None


def load_config(source: ConfigSource, purpose: Purpose = "run") -> Config:
    """Read and check a TOML file, a folder of them, or a mapping of the same shape."""
    return WrittenConfig(source, purpose).checked(Overrides())


def check_sources(design: Design, given: Collection[str | None], kind: str) -> None:
    for metric in design.measured:
        if metric.source and set(metric.source).isdisjoint(given):
            raise InvalidDesign(
                f"metric {quote(metric.name)} of {quote(design.name)} has the source "
                f"{listing(metric.source)}, which is not among the {kind}"
            )


def _without_connections(document: Mapping[str, Any]) -> dict[str, Any]:
    """Files are analysed on machines that have none of the secrets."""
    kept = {key: value for key, value in document.items() if key != "http"}
    if isinstance(kafka := kept.get("kafka"), Mapping):
        kept["kafka"] = {key: kafka[key] for key in ("topics", "start_time") if key in kafka}
    return kept


def _check_for_worker(config: Config) -> None:
    if not config.kafka.topics:
        raise InvalidDesign("[kafka] needs topics, the list of topics to read events from")
    with_units = [name for name, rules in config.join_rules.items() if rules.unit]
    if with_units and config.kafka.partitioning == "by_experiment":
        raise InvalidDesign(
            f"experiment {listing(with_units)} counts units, whose actions are not keyed by "
            "experiment, so under partitioning 'by_experiment' a worker would see only some of "
            "them. Use partitioning 'merged'; to spread the load over workers, set shards"
        )
    for each in config.experiments.values():
        check_sources(each.design, config.kafka.topics, "topics")


def _own_paths(config: Config, experiment: ExperimentSettings) -> dict[str, str]:
    return {
        f"sources.{topic}.{key}": path
        for topic in config.kafka.topics
        for key, path in as_first_released(config.sources.get(topic, {})).items()
        if key in experiment.keys
        and (
            config.spelling(topic).fields.effective(key) != config.fields.effective(key)
            if key in FIELD_NAMES
            else path != key
        )
    }


def _sources(
    tables: Any, experiments: Iterable[ExperimentSettings], replaced: list[str], some_archived: bool
) -> dict[str, dict[str, str]]:
    if not isinstance(tables, dict):
        raise InvalidDesign("sources must be tables, such as [sources.purchases]")
    experiments, sources = list(experiments), {}
    used = [*FIELD_NAMES, "unit", "alias", *(key for each in experiments for key in each.keys)]
    used += replaced
    known = [key for key in dict.fromkeys([*used, "preset", "exposure"]) if key not in _AS_JSON]
    units = {each.rules.unit for each in experiments}
    for name, values in tables.items():
        try:
            sources[name] = checked_source(values, used, units)
            if not some_archived:
                paths = {key: path for key, path in sources[name].items() if key not in _AS_JSON}
                _check_keys("key", paths, known)
        except (InvalidDesign, msgspec.ValidationError) as error:
            raise InvalidDesign(f"[sources.{name}]: {error}") from None
    return sources


def table(name: str, kind: type[T], values: Any) -> T:
    try:
        _check_keys("key", values, [each.name for each in fields(kind)])  # type: ignore[arg-type]
        # Not strict, so that a port may come from the environment as text.
        return msgspec.convert(values, kind, strict=False)
    except (InvalidDesign, msgspec.ValidationError) as error:
        raise InvalidDesign(f"[{name}]: {str(error).replace('`$.', '`')}") from None


def _expand(value: Any) -> Any:
    """Put each ${NAME} from the environment into the strings. $${ stands for ${."""

    def lookup(found: re.Match[str]) -> str:
        if found[1] is None:
            return "${"
        if found[1] not in os.environ:
            raise InvalidDesign(f"the environment variable {found[1]} is not set")
        return os.environ[found[1]]

    if isinstance(value, Mapping):
        return {key: _expand(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_expand(each) for each in value]
    return re.sub(r"\$\$\{|\$\{(\w+)\}", lookup, value) if isinstance(value, str) else value


def _check_keys(kind: str, values: Any, known: Any) -> None:
    if not isinstance(values, dict):
        raise InvalidDesign("this must be a table")
    for key in values:
        if key not in known:
            raise InvalidDesign(unknown(kind, key, known))


def _experiments(
    tables: Any, is_for_files: bool, overrides: Overrides
) -> dict[str, ExperimentSettings]:
    """Check each experiment's table. An archived one needs no other setting."""
    if not isinstance(tables, dict):
        raise InvalidDesign("experiments must be tables, such as [experiments.checkout]")
    experiments = {}
    for name, values in tables.items():
        where = f"[experiments.{name}]"
        try:
            _check_keys("key", values, (*SETTINGS, *JOIN_SETTINGS, "start", "archived"))
            archived = flag("archived", values.get("archived", False))
            if not archived or (is_for_files and "arms" in values):
                if overridden := overrides.of(name).settings:
                    where += f" with {listing(overridden)} overridden"
                merged = overrides.of(name).merged(values)
                experiments[name] = _experiment(name, merged, is_for_files)
        except InvalidDesign as error:
            raise InvalidDesign(f"{where}: {error}") from None
    return experiments


def _start(value: Any) -> int | None:
    try:
        return None if value is None else DAWN if value == "earliest" else instant(value)
    except InvalidEvent as error:
        raise InvalidDesign(f'start must be "earliest" or a time: {error}') from None


def _experiment(name: str, values: Any, is_for_files: bool) -> ExperimentSettings:
    for required in ("arms", "horizon"):
        if required not in values:
            raise InvalidDesign(f"{required} is missing")
    if values.get("name", name) != name:
        raise InvalidDesign("the table's own name is the experiment's; leave name out")
    if callable(values.get("weights")):
        raise InvalidDesign("a worker cannot save a function; use named weights")
    settings = {key: value for key, value in values.items() if key in SETTINGS}
    # On the wire every label is text.
    settings.update(name=name, arms=[str(arm) for arm in check_arms(values["arms"])])
    design = Design(**settings)
    joining = {key: value for key, value in values.items() if key in JOIN_SETTINGS}
    for metric in design.metrics.values():
        if metric.is_selective and "unit" not in values:
            raise InvalidDesign(
                f"metric {quote(metric.name)} picks out actions, so it needs unit: the field that "
                'exposures and actions share, such as unit = "user_id"'
            )
    rules = JoinRules.checked(checker_for(design), **joining, whole_log=is_for_files)
    return ExperimentSettings(design, rules, _start(values.get("start")))
