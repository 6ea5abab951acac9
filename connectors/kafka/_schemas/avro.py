"""Avro payloads as records."""

import io
import json
from collections.abc import Callable
from typing import Any

from ..._avro import AvroReader


def avro_reader(texts: list[str]) -> Callable[[bytes], Any]:
    """The last text is the schema itself, and the others are what it refers to."""
    *references, own = map(json.loads, texts)
    reader = AvroReader(own, references)

    def read(payload: bytes) -> Any:
        stream = io.BytesIO(payload)
        (record,) = reader.records(stream, 1)
        if stream.tell() < len(payload):
            raise ValueError("bytes are left over")
        return record

    return read
