"""The [kafka] and [http] tables of a config, each checked."""

import os
import re
from dataclasses import dataclass, field
from typing import Any, Literal

from streaming_ci._base.errors import InvalidDesign, InvalidEvent
from streaming_ci._base.limits import choice, whole_number
from streaming_ci._base.text import quote
from streaming_ci._base.times import DAWN, SECOND, duration, instant
from streaming_ci._join import MAX_PENDING, MAX_UNITS, check_max_units

MAX_SHARDS = 64
_SECRET_OPTION = re.compile("password|secret|token|jaas|key.pem|proxy", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Connection:
    bootstrap_servers: str | list[str] = "localhost:9092"
    client: str = "kafka-python"
    security_protocol: str = "PLAINTEXT"
    sasl_mechanism: str | None = None
    sasl_username: str | None = None
    sasl_password: str | None = field(default=None, repr=False)
    oauth_token_url: str | None = None
    oauth_client_id: str | None = None
    oauth_client_secret: str | None = field(default=None, repr=False)
    oauth_scope: str | None = None
    oauth_callback: Any = None  # a function, or "module:function"
    oauth_extensions: dict[str, str] = field(default_factory=dict)
    ssl_cafile: str | None = None
    ssl_certfile: str | None = None
    ssl_keyfile: str | None = None
    ssl_password: str | None = field(default=None, repr=False)
    request_timeout: float | str = "5s"
    options: dict[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if not 1 <= self.seconds("request_timeout") <= 50:
            raise InvalidDesign("request_timeout must be from 1s to 50s")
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
        self._check_oauth()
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

    def _check_oauth(self) -> None:
        credentials = self.oauth_token_url, self.oauth_client_id, self.oauth_client_secret
        if any(credentials) and (self.oauth_callback or not all(credentials)):
            raise InvalidDesign(
                "give oauth_token_url, oauth_client_id and oauth_client_secret, or oauth_callback"
            )
        if self.has_tokens and self.sasl_mechanism != "OAUTHBEARER":
            raise InvalidDesign('the oauth settings need sasl_mechanism = "OAUTHBEARER"')
        if self.sasl_mechanism == "OAUTHBEARER" and not (self.has_tokens or self.options):
            raise InvalidDesign("OAUTHBEARER needs oauth_token_url or oauth_callback")
        _check_url("oauth_token_url", self.oauth_token_url)

    @property
    def has_tokens(self) -> bool:
        return bool(self.oauth_token_url or self.oauth_callback)

    @property
    def servers(self) -> str:
        servers = self.bootstrap_servers
        return (servers if isinstance(servers, str) else ",".join(servers)).replace(" ", "")

    def seconds(self, name: str) -> float:
        return duration(name, getattr(self, name)) / SECOND

    def without_secrets(self, text: str) -> str:
        options = [value for name, value in self.options.items() if _SECRET_OPTION.search(name)]
        for secret in filter(
            None, (self.sasl_password, self.ssl_password, self.oauth_client_secret, *options)
        ):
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
    shards: int = 1
    grace: float | str = "5s"
    emit_interval: float | str = "1s"
    session_timeout: float | str = "10s"
    max_pending: int = MAX_PENDING
    max_units: int = MAX_UNITS
    start_time: Any = None
    schema_registry: str | None = None
    schema_registry_username: str | None = None
    schema_registry_password: str | None = field(default=None, repr=False)
    schema_registry_cafile: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("grace", "emit_interval", "session_timeout"):
            self.seconds(name)
        if not 1 <= self.seconds("session_timeout") <= 300:
            raise InvalidDesign("session_timeout must be from 1s to 5m")
        if whole_number("shards", self.shards, 1, MAX_SHARDS) > 1 and self.partitioning != "merged":
            raise InvalidDesign(
                "partitioning 'by_experiment' has a shard for each partition; leave shards out"
            )
        whole_number("max_pending", self.max_pending, 1, 10**9)
        check_max_units(self.max_units)
        _check_url("schema_registry", self.schema_registry)
        if (self.schema_registry_username is None) != (self.schema_registry_password is None):
            raise InvalidDesign("schema_registry_username and schema_registry_password go together")
        if self.schema_registry_cafile and not os.path.isfile(self.schema_registry_cafile):
            raise InvalidDesign(
                f"schema_registry_cafile: there is no file {quote(self.schema_registry_cafile)}"
            )
        try:
            _ = self.since
        except InvalidEvent as error:
            raise InvalidDesign(f"start_time: {error}") from None
        names = [*self.topics, self.estimates_topic, self.history, self.state, self.dead_letters]
        for name in (*names, self.splits):
            check_topic(name)
            if [*names, self.splits].count(name) > 1:
                raise InvalidDesign(f"the topic {quote(name)} is named twice; each has one use")

    @property
    def since(self) -> int:
        return DAWN if self.start_time is None else instant(self.start_time)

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


def _check_url(name: str, url: str | None) -> None:
    if url is not None and not re.fullmatch(r"https?://[^\s/@,]+(/\S*)?", url):
        raise InvalidDesign(f"{name} must start with https:// or http://, and hold no password")


def check_topic(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name):
        raise InvalidDesign(f"{quote(name)} cannot name a topic; use letters, digits, . _ and -")


def check_token(token: str | None) -> None:
    if token is not None and not re.fullmatch(r"[!-~]+", token):
        raise InvalidDesign("token must be printable ASCII with no spaces, and not empty")


def is_loopback(host: str) -> bool:
    return re.fullmatch(r"localhost|127(\.\d{1,3}){3}|::1", host) is not None
