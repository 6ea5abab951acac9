"""Avro payloads as records."""

import io
import json
from collections.abc import Callable
from typing import Any

import fastavro

from .floats import as_written

_FLOAT = {"type": "float", "logicalType": "streaming-ci"}
fastavro.read.LOGICAL_READERS["float-streaming-ci"] = lambda value, *_: as_written(value)


def avro_reader(texts: list[str]) -> Callable[[bytes], Any]:
    """The last text is the schema itself, and the others are what it refers to."""
    *references, own = (_with_floats_marked(json.loads(each)) for each in texts)
    named: dict[str, Any] = {}
    for each in references:
        fastavro.parse_schema(each, named)
    # A record of one field has the bytes of that field, and only a record keeps its references.
    wrapped = {"type": "record", "name": "_streaming_ci", "fields": [{"name": "it", "type": own}]}
    schema = fastavro.parse_schema(wrapped, named)

    def read(payload: bytes) -> Any:
        record: Any = fastavro.schemaless_reader(stream := io.BytesIO(payload), schema)
        if stream.tell() < len(payload):
            raise ValueError("bytes are left over")
        return record["it"]

    return read


def _with_floats_marked(schema: Any) -> Any:
    if schema in ("float", {"type": "float"}):
        return _FLOAT
    if isinstance(schema, list):
        return list(map(_with_floats_marked, schema))
    if not isinstance(schema, dict) or (schema.get("type") == "float" and "name" not in schema):
        return schema
    inner = schema.keys() & {"type", "fields", "items", "values"}
    return schema | {key: _with_floats_marked(schema[key]) for key in inner}
