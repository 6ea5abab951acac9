"""A parsed Protobuf message as a record, with the well-known types as plain values."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

from ..._avro import as_written
from ..._batches import UNSET, Quantity

_NANOS = 10**9


def as_record(message: Any) -> Any:
    """Give its fields by name, and under `UNSET` the paths of those that have only a default."""
    unset: list[str] = []
    record = _message(message, "", unset)
    return record | {UNSET: " ".join(unset)} if unset and isinstance(record, dict) else record


def _message(message: Any, prefix: str, unset: list[str]) -> Any:
    name = message.DESCRIPTOR.full_name
    if name in _PLAIN_TYPES:
        return _PLAIN_TYPES[name](message)
    if name.startswith("google.protobuf.") and name.endswith("Value"):
        return message.value
    record = {each.name: _field(message, each, prefix, unset) for each in message.DESCRIPTOR.fields}
    if name not in _NUMBER_TYPES:
        return record
    try:
        return Quantity.of(_NUMBER_TYPES[name](message), record, record.get("currency_code"))
    except ValueError:
        return message.value  # a Decimal's text, which is refused if its field is used


def _field(message: Any, field: Any, prefix: str, unset: list[str]) -> Any:
    """Without `optional`, 0 and no value are the same bytes. So are a default and no value."""
    value, path = getattr(message, field.name), prefix + field.name

    def plain(field: Any, value: Any) -> Any:
        if field.message_type is not None:
            return _message(value, f"{path}.", unset)
        if field.type == field.TYPE_FLOAT:
            return as_written(value)
        if field.type == field.TYPE_STRING and isinstance(value, bytes):  # proto2 allows bad UTF-8
            return value.decode(errors="backslashreplace")
        known = field.enum_type and field.enum_type.values_by_number.get(value)
        return known.name if known else value

    if field.has_presence:
        is_set = message.HasField(field.name)
        has_default = field.has_default_value and field.containing_oneof is None
    elif field.message_type is not None and field.message_type.GetOptions().map_entry:
        inner = field.message_type.fields[1]
        return {str(key): plain(inner, value[key]) for key in sorted(value)} or None
    elif not isinstance(value, int | float | str | bytes):
        return [plain(field, each) for each in value] or None
    else:
        is_set = bool(value)
        has_default = isinstance(value, int | float)
    if not (is_set or has_default):
        return None
    if not is_set:
        unset.append(path)
    return plain(field, value)


def _timestamp(message: Any) -> str:
    try:
        return str(message.ToJsonString())
    except (ValueError, OverflowError):  # which matters only if its field is used
        return f"not a valid Timestamp: {message.seconds} s and {message.nanos} ns"


def _struct(message: Any) -> dict[str, Any]:
    return {key: _value(message.fields[key]) for key in sorted(message.fields)}


def _list(message: Any) -> list[Any]:
    return list(map(_value, message.values))


def _value(message: Any) -> Any:
    """Protobuf's own conversion refuses NaN, which JSON cannot hold."""
    kind = message.WhichOneof("kind")
    if kind in (None, "null_value"):
        return None
    value = getattr(message, kind)
    if kind == "number_value" and value.is_integer():
        return int(value)
    if kind == "struct_value":
        return _struct(value)
    return _list(value) if kind == "list_value" else value


def _confluent_decimal(message: Any) -> Decimal | str:
    try:
        return Decimal(int.from_bytes(message.value, signed=True)).scaleb(-message.scale)
    except ArithmeticError:
        return f"not a valid Decimal: its scale is {message.scale}"


_PLAIN_TYPES: dict[str, Callable[[Any], Any]] = {
    "google.protobuf.Timestamp": _timestamp,
    "google.protobuf.Struct": _struct,
    "google.protobuf.ListValue": _list,
    "google.protobuf.Value": _value,
    "google.protobuf.FloatValue": lambda message: as_written(message.value),
    "confluent.type.Decimal": _confluent_decimal,
}
_NUMBER_TYPES: dict[str, Callable[[Any], float]] = {
    "google.protobuf.Duration": lambda it: (it.seconds * _NANOS + it.nanos) / _NANOS,
    "google.type.Money": lambda it: (it.units * _NANOS + it.nanos) / _NANOS,
    "google.type.Decimal": lambda it: float(it.value or 0),
}
