"""A writer's Avro schema, made fit for reading records of a file or a topic."""

from typing import Any

import fastavro
import numpy as np

_OURS = "streaming-ci"
_READERS = fastavro.read.LOGICAL_READERS


def as_written(value: float) -> float:
    """The shortest decimal that has these 32 bits, so that 0.1 stays 0.1."""
    return float(str(np.float32(value)))


def readable(schema: Any) -> Any:
    """Defaults go, since reading needs none and registries allow some that fastavro refuses."""
    if schema == "float":
        return {"type": "float", "logicalType": _OURS}
    if isinstance(schema, list):
        return list(map(readable, schema))
    if not isinstance(schema, dict):
        return schema
    own = {key: readable(schema[key]) for key in schema.keys() & {"items", "values"}}
    if not isinstance(schema["type"], str):
        own["type"] = readable(schema["type"])
    elif "logicalType" in schema or schema["type"] == "float":
        own |= {"logicalType": _OURS, "was": schema.get("logicalType")}
    if "fields" in schema:
        fields = schema["fields"]
        own["fields"] = [{"name": each["name"], "type": readable(each["type"])} for each in fields]
    return schema | own


def _read(value: Any, schema: Any, _: Any) -> Any:
    """A value that does not fit its logical type matters only if its field is used."""
    if schema["type"] == "float":
        return as_written(value)
    try:
        reader = _READERS.get(f"{schema['type']}-{schema['was']}")
        return value if reader is None else reader(value, schema, None)
    except (ValueError, ArithmeticError):
        return value if isinstance(value, str) else f"not a valid {schema['was']}: {value!r}"


for _kind in ("int", "long", "float", "string", "bytes", "fixed"):
    _READERS[f"{_kind}-{_OURS}"] = _read
