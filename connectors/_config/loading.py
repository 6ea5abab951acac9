"""Reading the config of `run` and `serve`, from a TOML file or a mapping."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.limits import check_arms
from streaming_ci._base.text import unknown
from streaming_ci._design import SETTINGS, Design
from streaming_ci._events import EventChecker
from streaming_ci._join import JoinRules

from .._records import Fields
from .settings import HttpSettings, KafkaSettings

T = TypeVar("T")
ConfigSource = str | os.PathLike[str] | Mapping[str, Any]

_JOIN_SETTINGS = tuple(each.name for each in fields(JoinRules))


@dataclass(frozen=True)
class ExperimentSettings:
    design: Design
    rules: JoinRules


@dataclass(frozen=True)
class Config:
    kafka: KafkaSettings
    experiments: dict[str, ExperimentSettings]
    fields: Fields
    http: HttpSettings | None


def load_config(source: ConfigSource, *, for_worker: bool = True) -> Config:
    """From a TOML file, or a mapping of the same shape."""
    name = "config" if isinstance(source, Mapping) else os.fspath(source)
    try:
        document = _expand(source if isinstance(source, Mapping) else _read(Path(source)))
        _check_keys("table", document, ("kafka", "experiments", "fields", "http"))
        config = Config(
            table("kafka", KafkaSettings, document.get("kafka", {})),
            _experiments(document.get("experiments", {})),
            table("fields", Fields, document.get("fields", {})),
            table("http", HttpSettings, document["http"]) if "http" in document else None,
        )
        if for_worker and not config.kafka.topics:
            raise InvalidDesign("[kafka] needs topics, the list of topics to read events from")
        if for_worker and not config.experiments:
            raise InvalidDesign("there is no [experiments.NAME] table")
    except InvalidDesign as error:
        raise InvalidDesign(f"{name}: {error}") from None
    return config


def table(name: str, kind: type[T], values: Any) -> T:
    try:
        _check_keys("key", values, [each.name for each in fields(kind)])  # type: ignore[arg-type]
        # Not strict, so that a port may come from the environment as text.
        return msgspec.convert(values, kind, strict=False)
    except (InvalidDesign, msgspec.ValidationError) as error:
        raise InvalidDesign(f"[{name}]: {str(error).replace('`$.', '`')}") from None


def _read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InvalidDesign(f"cannot be read: {error.strerror}") from None
    except UnicodeError:
        raise InvalidDesign("is not UTF-8, which TOML must be") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InvalidDesign(f"not valid TOML: {error}") from None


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


def _experiments(tables: Any) -> dict[str, ExperimentSettings]:
    if not isinstance(tables, dict):
        raise InvalidDesign("experiments must be tables, such as [experiments.checkout]")
    experiments = {}
    for name, values in tables.items():
        try:
            experiments[name] = _experiment(name, values)
        except InvalidDesign as error:
            raise InvalidDesign(f"[experiments.{name}]: {error}") from None
    return experiments


def _experiment(name: str, values: Any) -> ExperimentSettings:
    _check_keys("key", values, (*SETTINGS, *_JOIN_SETTINGS))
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
    joining = {key: value for key, value in values.items() if key in _JOIN_SETTINGS}
    return ExperimentSettings(design, JoinRules.checked(EventChecker(design), **joining))
