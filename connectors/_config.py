"""The config file of `run` and `serve`. docs/kafka.md describes every setting."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, TypeVar

import msgspec

from streaming_ci._design import SETTINGS, Design, check_arms, choice, whole_number
from streaming_ci._errors import InvalidDesign, InvalidEvent
from streaming_ci._events import Checker
from streaming_ci._matching import MAX_PENDING, JoinRules
from streaming_ci._text import quote, unknown
from streaming_ci._time import SECOND, duration, instant

from ._fields import Fields

T = TypeVar("T")
ConfigSource = str | os.PathLike[str] | Mapping[str, Any]

_JOIN_SETTINGS = tuple(each.name for each in fields(JoinRules))
_SECRET_OPTION = re.compile("password|secret|token|jaas|key.pem|proxy", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Connection:
    bootstrap_servers: str | list[str] = "localhost:9092"
    client: str = "kafka-python"
    security_protocol: str = "PLAINTEXT"
    sasl_mechanism: str | None = None
    sasl_username: str | None = None
    sasl_password: str | None = field(default=None, repr=False)
    ssl_cafile: str | None = None
    ssl_certfile: str | None = None
    ssl_keyfile: str | None = None
    ssl_password: str | None = field(default=None, repr=False)
    options: dict[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        protocols = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
        uses_sasl = "SASL" in choice("security_protocol", self.security_protocol, protocols)
        if uses_sasl != (self.sasl_mechanism is not None):
            raise InvalidDesign(
                "sasl_mechanism and a security_protocol of SASL_SSL or SASL_PLAINTEXT go together"
            )
        if self.sasl_mechanism in ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512") and not (
            self.sasl_username and self.sasl_password
        ):
            raise InvalidDesign(f"{self.sasl_mechanism} needs sasl_username and sasl_password")
        for name in ("ssl_cafile", "ssl_certfile", "ssl_keyfile"):
            path = getattr(self, name)
            if path is not None and "SSL" not in self.security_protocol:
                raise InvalidDesign(f"{name} needs a security_protocol of SSL or SASL_SSL")
            if path is not None and not os.path.isfile(path):
                raise InvalidDesign(f"{name}: there is no file {quote(path)}")
        for server in self.servers.split(","):
            found = re.fullmatch(r"(?:[\w.-]+|\[[\w:.%]+\])(?::(\d{1,5}))?", server)
            if found is None or int(found[1] or 0) > 65535:
                raise InvalidDesign("bootstrap_servers must read host:port, with commas between")

    @property
    def servers(self) -> str:
        servers = self.bootstrap_servers
        return (servers if isinstance(servers, str) else ",".join(servers)).replace(" ", "")

    def without_secrets(self, text: str) -> str:
        options = [value for name, value in self.options.items() if _SECRET_OPTION.search(name)]
        for secret in filter(None, (self.sasl_password, self.ssl_password, *options)):
            text = text.replace(str(secret), "***")
        return text


@dataclass(frozen=True, kw_only=True)
class KafkaSettings(Connection):
    topics: list[str] = field(default_factory=list)
    estimates_topic: str = "estimates"
    group_id: str = "streaming-ci"
    state_topic: str | None = None
    dead_letter_topic: str | None = None
    replication_factor: int = -1
    partitioning: Literal["merged", "by_experiment"] = "merged"
    grace: float | str = "5s"
    emit_interval: float | str = "1s"
    session_timeout: float | str = "10s"
    max_pending: int = MAX_PENDING
    start_time: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("grace", "emit_interval", "session_timeout"):
            self.seconds(name)
        if not 1 <= self.seconds("session_timeout") <= 300:
            raise InvalidDesign("session_timeout must be from 1s to 5m")
        whole_number("max_pending", self.max_pending, 1, 10**9)
        if self.start_time is not None:
            try:
                instant(self.start_time)
            except InvalidEvent as error:
                raise InvalidDesign(f"start_time: {error}") from None
        names = [*self.topics, self.estimates_topic, self.history, self.state, self.dead_letters]
        for name in (*names, self.splits):
            check_topic(name)
            if [*names, self.splits].count(name) > 1:
                raise InvalidDesign(f"the topic {quote(name)} is named twice; each has one use")

    def seconds(self, name: str) -> float:
        return duration(name, getattr(self, name)) / SECOND

    @property
    def history(self) -> str:
        return f"{self.estimates_topic}-history"

    @property
    def state(self) -> str:
        return self.state_topic or f"{self.group_id}-state"

    @property
    def dead_letters(self) -> str:
        return self.dead_letter_topic or f"{self.group_id}-dead-letters"

    @property
    def splits(self) -> str:
        return f"{self.state}-splits"


@dataclass(frozen=True, kw_only=True)
class HttpSettings:
    host: str = "127.0.0.1"
    port: int = 8000
    token: str | None = field(default=None, repr=False)
    allow_unauthenticated: bool = False

    def __post_init__(self) -> None:
        whole_number("port", self.port, 0, 65535)
        check_token(self.token)
        if not (is_loopback(self.host) or self.token or self.allow_unauthenticated):
            raise InvalidDesign(
                f"host {quote(self.host)} can be reached from other machines; set a token, or "
                "allow_unauthenticated = true"
            )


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


def check_topic(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name):
        raise InvalidDesign(f"{quote(name)} cannot name a topic; use letters, digits, . _ and -")


def check_token(token: str | None) -> None:
    if token is not None and not re.fullmatch(r"[!-~]+", token):
        raise InvalidDesign("token must be printable ASCII with no spaces, and not empty")


def is_loopback(host: str) -> bool:
    return re.fullmatch(r"localhost|127(\.\d{1,3}){3}|::1", host) is not None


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
    return ExperimentSettings(design, JoinRules.checked(Checker(design), **joining))
