"""Avro payloads as records."""

import io
import json
from collections.abc import Callable
from typing import Any

import fastavro

from ..._avro import readable


def avro_reader(texts: list[str]) -> Callable[[bytes], Any]:
    """The last text is the schema itself, and the others are what it refers to."""
    *references, own = (readable(json.loads(each)) for each in texts)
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
