"""A frame is a zero byte, a schema's id in four bytes, and the payload."""

import operator
import ssl
import subprocess
from collections.abc import Callable, Iterable
from time import monotonic
from typing import Any

from streaming_ci._base.errors import InvalidDesign, InvalidEvent
from streaming_ci._base.text import quote

from ..._batches import MAX_RECORD
from ..._config import KafkaSettings
from ..._failures import BrokerError, require

PayloadReader = Callable[[bytes], Any]

_NO_SUCH_SCHEMA, _IDS = 40403, 2**31
_MOST_SCHEMAS, _DEEPEST_REFERENCE = 10_000, 32
# A node of the registry may not have heard yet of a schema that is this new.
_NEW_SCHEMA_SECONDS = 5.0


class RegistryDown(Exception):
    """A schema cannot be had now, so its records must wait."""


def is_framed(value: bytes) -> bool:
    return value[0] == 0 and 5 <= len(value) <= MAX_RECORD


class Registry:
    """Each schema is fetched once, so only a new one needs the registry to be up."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings, self._client = settings, None
        self._readers: dict[bytes, PayloadReader | str] = {}  # or why there is none
        self._denied: dict[bytes, tuple[float, float]] = {}  # when first and last
        if settings.schema_registry is not None:
            require("registry", "schema_registry", "confluent_kafka", "authlib", "grpc_tools")
            self._client = _connect(settings)

    def fetch(self, frames: Iterable[bytes]) -> None:
        """Get their schemas. Unknown ones wait together, so a flood of bad ids costs little."""
        keys = {frame[1:5] for frame in frames}
        if len(self._readers) >= _MOST_SCHEMAS:
            self._readers = {key: self._readers[key] for key in keys & self._readers.keys()}
            self._denied = {key: self._denied[key] for key in keys & self._denied.keys()}
        for key in keys:
            id, moment = int.from_bytes(key), monotonic()
            first, last = self._denied.get(key, (moment, moment))
            if key in self._readers and moment - last < _NEW_SCHEMA_SECONDS:
                continue
            reader = self._reader(id)
            self._readers[key] = reader or f"the schema registry has no schema {id}"
            self._denied.pop(key, None)
            if reader is None:
                self._denied[key] = first, moment
        for key in keys & self._denied.keys():
            if operator.eq(*self._denied[key]):
                raise RegistryDown(
                    f"the schema registry does not have schema {int.from_bytes(key)} yet"
                )

    def read(self, value: bytes) -> Any:
        """A record, a list of them, or JSON that is still to be parsed. Call `fetch` first."""
        reader = self._readers[value[1:5]]
        if isinstance(reader, str):
            raise InvalidEvent(reader)
        try:
            return reader(value[5:])
        except InvalidEvent:
            raise
        except Exception as error:  # each library has errors of its own
            raise InvalidEvent(
                f"the record does not fit its schema, {int.from_bytes(value[1:5])} ({quote(error)})"
            ) from None

    def check(self) -> None:
        """Raises unless it answers, and lets us in."""
        self._ask(lambda client: client.get_subjects())

    def _reader(self, id: int) -> PayloadReader | str | None:
        if self._client is None:
            return (
                f"the record is framed by a schema registry, with schema {id}; set schema_registry "
                "in [kafka]"
            )
        if id >= _IDS:  # a registry has no route for it, so its answer would look like an outage
            return (
                f"the record starts like a schema registry's frame, but no schema has the id {id}"
            )
        if (schema := self._ask(lambda client: client.get_schema(id))) is None:
            return None
        if schema.schema_type == "JSON":
            return lambda payload: payload
        try:
            texts = self._with_references(schema, "", {}, 0)
            if schema.schema_type == "PROTOBUF":
                from .protobuf import protobuf_reader

                return protobuf_reader(texts)
            from .avro import avro_reader

            return avro_reader(list(texts.values()))
        except (RegistryDown, BrokerError):
            raise
        except (OSError, subprocess.SubprocessError) as error:
            raise RegistryDown(
                f"schema {id} could not be compiled now: {quote(str(error))}"
            ) from None
        except Exception as error:
            return f"schema {id} cannot be used: {quote(str(error))}"

    def _with_references(
        self, schema: Any, name: str, found: dict[str, str], depth: int
    ) -> dict[str, str]:
        """Schemas by name, each after those that it refers to."""
        if depth > _DEEPEST_REFERENCE:
            raise ValueError("its references go in a circle")
        for each in schema.references or ():
            if each.name not in found:
                other = self._ask(
                    operator.methodcaller("get_version", each.subject, each.version, deleted=True)
                )
                self._with_references(other.schema, each.name, found, depth + 1)
        found[name] = schema.schema_str
        return found

    def _ask(self, call: Callable[[Any], Any]) -> Any:
        """None if there is no such schema."""
        where = f"the schema registry at {self._settings.schema_registry}"
        try:
            return call(self._client)
        except Exception as error:
            if getattr(error, "error_code", None) == _NO_SUCH_SCHEMA:
                return None
            if getattr(error, "http_status_code", None) in (401, 403):
                raise BrokerError(
                    f"{where} does not let us in; check schema_registry_username and "
                    "schema_registry_password"
                ) from None
            raise RegistryDown(
                f"{where} does not answer as it should: {quote(str(error))}"
            ) from None


def _connect(settings: KafkaSettings) -> Any:
    from confluent_kafka.schema_registry import SchemaRegistryClient

    options = {
        "url": settings.schema_registry,
        "timeout": settings.seconds("request_timeout"),
        "max.retries": 0,
        "ssl.ca.location": settings.schema_registry_cafile,
    }
    if settings.schema_registry_username is not None:
        options["basic.auth.user.info"] = (
            f"{settings.schema_registry_username}:{settings.schema_registry_password}"
        )
    try:
        return SchemaRegistryClient(
            {key: each for key, each in options.items() if each is not None}
        )
    except (ValueError, ssl.SSLError) as error:
        raise InvalidDesign(f"[kafka]: schema_registry: {error}") from None
