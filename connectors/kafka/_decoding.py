"""From the values of a topic's records to a batch of rows."""

import contextlib
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import Record

from .._batches import MAX_RECORD, Batch, bare, decode, joined, without_lone_surrogates
from ._schemas import Registry, is_framed

_GLUE_FRAMES = b"\3\0", b"\3\5"  # its version, then plain or compressed
_split = msgspec.json.Decoder(list[msgspec.Raw]).decode


class Decoded(NamedTuple):
    batch: Batch  # whose `lines` say which record each row is from
    elements: dict[int, bytes]  # by row, for those that are from an array


def decode_values(values: list[Any], registry: Registry) -> Decoded:
    if values and all(values):
        data, ends = joined(values)
        if (np.frombuffer(data, np.uint8)[np.append(0, ends[:-1] + 1)] == ord("{")).all():
            return Decoded(Batch.of_json(data, ends, np.arange(len(values))), {})
    registry.fetch(value for value in values if value and is_framed(value))
    items, places, elements = list[Any](), list[int](), dict[int, bytes]()
    for place, value in enumerate(values):
        item = _unframed(value, registry)
        if isinstance(item, list):
            elements.update((len(items) + at, _as_json(each)) for at, each in enumerate(item))
        items += item if isinstance(item, list) else [item]
        places += [place] * (len(items) - len(places))
    if items and all(type(each) is bytes and each for each in items):
        return Decoded(Batch.of_json(*joined(items), places), elements)
    return Decoded(Batch.of_records(list(map(_record, items)), places), elements)


def _unframed(value: bytes | None, registry: Registry) -> Any:
    """JSON that is still to be parsed, a record, a list of either, or an error."""
    item: Any = value
    if value and value.startswith(_GLUE_FRAMES):
        return InvalidEvent(
            "the record is framed by AWS Glue's schema registry, which is not read; write plain "
            "JSON, or use a registry with Confluent's wire format"
        )
    if value and is_framed(value):
        try:
            item = registry.read(value)
        except InvalidEvent as error:
            return bare(error)
    if type(item) is bytes and len(item) <= MAX_RECORD and item.lstrip().startswith(b"["):
        with contextlib.suppress(ValueError, RecursionError):
            parts = list(map(bytes, _split(without_lone_surrogates(item))))
            if not parts or any(each.startswith(b"{") for each in parts):
                return parts
    return item


def _record(item: Any) -> Record | InvalidEvent:
    if isinstance(item, dict | InvalidEvent):
        return item
    if not (item is None or isinstance(item, bytes)):
        return InvalidEvent(f"an event must be a record, not {type(item).__name__}")
    try:
        return decode(item)
    except InvalidEvent as error:
        return bare(error)


def _as_json(item: Any) -> bytes:
    return item if type(item) is bytes else msgspec.json.encode(item, enc_hook=str)
