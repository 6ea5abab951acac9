"""A frame is a zero byte, a schema's id in four bytes, and the payload."""

import io
import json
import math
import operator
import ssl
import time
from collections.abc import Callable
from typing import Any

from streaming_ci._base.errors import InvalidDesign, InvalidEvent
from streaming_ci._base.text import quote

from ..._config import KafkaSettings
from ..._failures import BrokerError, require
from ..._records import Fields

PayloadReader = Callable[[bytes, Fields], Any]

_NO_SUCH_SCHEMA = 40403
_MOST_SCHEMAS, _DEEPEST_REFERENCE = 10_000, 32
# A node of the registry may not have heard yet of a schema that is this new.
_NEW_SCHEMA_SECONDS = 5.0


class RegistryDown(Exception):
    """A schema cannot be had now, so its records must wait."""


def is_framed(value: bytes) -> bool:
    return value[0] == 0 and len(value) >= 5


class Registry:
    """Each schema is fetched once, so only a new one needs the registry to be up."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings, self._client = settings, None
        self._readers: dict[bytes, PayloadReader | str] = {}  # or why there is none
        self._unheard_of: float | None = None
        if settings.schema_registry is not None:
            require("registry", "schema_registry", "confluent_kafka", "authlib", "grpc_tools")
            self._client = _connect(settings)

    def read(self, value: bytes, fields: Fields) -> Any:
        """A record, a list of them, or JSON that is still to be parsed."""
        if (reader := self._readers.get(value[1:5])) is None:
            if len(self._readers) >= _MOST_SCHEMAS:
                self._readers.clear()
            reader = self._readers[value[1:5]] = self._reader(int.from_bytes(value[1:5]))
        if isinstance(reader, str):
            raise InvalidEvent(reader)
        try:
            return reader(value[5:], fields)
        except Exception as error:  # each library has errors of its own
            raise InvalidEvent(
                f"the record does not fit its schema, {int.from_bytes(value[1:5])} ({quote(error)})"
            ) from None

    def check(self) -> None:
        """Raises unless it answers, and lets us in."""
        self._ask(lambda client: client.get_subjects())

    def _reader(self, id: int) -> PayloadReader | str:
        if self._client is None:
            return (
                f"the record is framed by a schema registry, with schema {id}; set schema_registry "
                "in [kafka]"
            )
        if (schema := self._ask(lambda client: client.get_schema(id))) is None:
            # Ids that come together wait together, so a flood of bad ones costs little.
            since = time.monotonic() - (self._unheard_of or -math.inf)
            if since > 12 * _NEW_SCHEMA_SECONDS:
                self._unheard_of, since = time.monotonic(), 0.0
            if since < _NEW_SCHEMA_SECONDS:
                raise RegistryDown(f"the schema registry does not have schema {id} yet")
            return f"the schema registry has no schema {id}"
        if schema.schema_type == "JSON":
            return lambda payload, fields: payload
        try:
            texts = self._with_references(schema, "", {}, 0)
            if schema.schema_type == "PROTOBUF":
                from .protobuf import protobuf_reader

                return protobuf_reader(texts)
            return _avro_reader(list(texts.values()))
        except (RegistryDown, BrokerError, OSError):
            raise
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


def _avro_reader(texts: list[str]) -> PayloadReader:
    import fastavro

    named: dict[str, Any] = {}
    *_, schema = [fastavro.parse_schema(json.loads(each), named) for each in texts]

    def read(payload: bytes, fields: Fields) -> Any:
        record = fastavro.schemaless_reader(stream := io.BytesIO(payload), schema)
        if stream.tell() < len(payload):
            raise ValueError("bytes are left over")
        return record

    return read
