"""Reading Avro records of a file or a topic, by the schema that they were written with."""

import io
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import fastavro
import numpy as np

from streaming_ci._base.errors import InvalidEvent

MAX_ITEMS = 500_000  # in all the lists and maps of a record, as many as a JSON record can hold

_OURS, _ITEM = "streaming-ci", "streaming-ci-item"
_READERS = fastavro.read.LOGICAL_READERS
# A null or an empty record takes no bytes, so a few bytes can stand for any number of them.
_MOST_EMPTY_ITEMS = 1000
_WIDEST_DECIMAL = 76


def as_written(value: float) -> float:
    """The shortest decimal that has these 32 bits, so that 0.1 stays 0.1."""
    return float(str(np.float32(value)))


class AvroReader:
    """Decodes the records of one schema, which may refer to the types of others.

    fastavro takes no limit on a list, so each item passes through a logical type that counts it.
    """

    def __init__(self, schema: Any, references: Sequence[Any] = ()) -> None:
        self.items = 0  # in the latest record
        self._most_items = 0
        self._wrappers = 0
        named: dict[str, Any] = {}
        for each in references:
            fastavro.parse_schema(self._readable(each), named)
        # Only a record keeps its references.
        self._schema = fastavro.parse_schema(self._wrapped(schema), named)

    def records(self, data: io.BytesIO, count: int) -> Iterator[Any]:
        """Decode so many. Raises InvalidEvent past a limit, and fastavro's errors for bad data."""
        items_left = len(data.getvalue()) + _MOST_EMPTY_ITEMS
        for _ in range(count):
            self.items = 0
            self._most_items = min(items_left, MAX_ITEMS)
            record: Any = fastavro.schemaless_reader(
                data, self._schema, handle_unicode_errors="backslashreplace"
            )
            items_left -= self.items
            yield record["it"]

    def count_item(self) -> None:
        self.items += 1
        if self.items > self._most_items:
            raise InvalidEvent(
                f"a record's lists and maps are past the limit of {MAX_ITEMS:,} items, or of "
                f"{_MOST_EMPTY_ITEMS:,} more than it has bytes; write it without its longest ones"
            )

    def _readable(self, schema: Any) -> Any:
        """Defaults go, since reading needs none and registries allow some that fastavro refuses."""
        if schema == "float":
            return {"type": "float", "logicalType": _OURS}
        if isinstance(schema, list):
            return list(map(self._readable, schema))
        if not isinstance(schema, dict):
            return schema
        own: dict[str, Any] = {}
        for key in schema.keys() & {"items", "values"}:
            own[key] = self._wrapped(schema[key]) | {"logicalType": _ITEM, "reader": self}
        if not isinstance(schema["type"], str):
            own["type"] = self._readable(schema["type"])
        elif "logicalType" in schema or schema["type"] == "float":
            own |= {"logicalType": _OURS, "was": schema.get("logicalType")}
        if "fields" in schema:
            own["fields"] = [
                {"name": each["name"], "type": self._readable(each["type"])}
                for each in schema["fields"]
            ]
        return schema | own

    def _wrapped(self, schema: Any) -> dict[str, Any]:
        """Make a record of one field, which has the same bytes as that field."""
        self._wrappers += 1
        name = f"_streaming_ci_{self._wrappers}"
        field = {"name": "it", "type": self._readable(schema)}
        return {"type": "record", "name": name, "fields": [field]}


def _read_item(wrapper: Any, schema: Any, _: Any) -> Any:
    schema["reader"].count_item()
    return wrapper["it"]


def _read_logical(value: Any, schema: Any, _: Any) -> Any:
    """A value that does not fit its logical type matters only if its field is used."""
    if schema["type"] == "float":
        return as_written(value)
    kind = f"{schema['type']}-{schema['was']}"
    try:
        if kind == "fixed-uuid":
            return str(uuid.UUID(bytes=value))
        if schema["was"] == "decimal" and not schema.get("precision"):
            schema = schema | {"precision": _WIDEST_DECIMAL}
        return _READERS[kind](value, schema, None) if kind in _READERS else value
    except (ValueError, ArithmeticError, TypeError):
        return value if isinstance(value, str) else f"not a valid {schema['was']}: {value!r}"


_READERS[f"record-{_ITEM}"] = _read_item
for _kind in ("int", "long", "float", "string", "bytes", "fixed"):
    _READERS[f"{_kind}-{_OURS}"] = _read_logical
