"""Many JSON objects at once: by Arrow where they are alike, and otherwise one by one."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from streaming_ci._base.arrays import Whole
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import flattened

from .arrow import present, to_numpy
from .decoding import MAX_NESTING, MAX_RECORD, decode
from .faults import Faults, bare
from .half_characters import without_lone_surrogates

_OPEN, _CLOSE = b"{}"
_SAMPLE, _SPARE_FIELDS = 24, 32
_BLOCK = 1 << 19  # for each thread. A longer record sends its batch the slow way.
_TOO_SHORT_TO_OVERFLOW = 1000  # Arrow's stack, however it is nested
_EXACT = 2.0**53


def parse_objects(data: bytes, ends: Whole, faults: Faults) -> Any:
    """A struct array, or a list of dicts. Each object is followed by one byte, at its `ends`."""
    data = without_lone_surrogates(data)
    starts = np.concatenate(([0], ends[:-1] + 1))
    with contextlib.suppress(InvalidEvent, RecursionError, pa.ArrowException):
        if len(ends) > _SAMPLE and (found := _by_arrow(data, starts, ends)) is not None:
            return found
    records: list[Any] = []
    for start, end in zip(starts.tolist(), ends.tolist(), strict=False):
        try:
            records.append(decode(data[start:end]))
        except InvalidEvent as error:
            faults[len(records)] = bare(error)
            records.append({})
    return records


def joined(texts: Sequence[bytes]) -> tuple[bytes, Whole]:
    return b"\n".join([*texts, b""]), np.cumsum(
        np.fromiter(map(len, texts), np.int64, len(texts)) + 1
    ) - 1


def _by_arrow(data: bytes, starts: Whole, ends: Whole) -> Any:
    """None wherever Arrow might read something else than `decode` does, or take far longer."""
    raw, longest = np.frombuffer(data, np.uint8), int((ends - starts).max())
    # With these ends, no object can run on from one to the next.
    if longest > MAX_RECORD or (raw[starts] != _OPEN).any() or (raw[ends - 1] != _CLOSE).any():
        return None
    if longest > _TOO_SHORT_TO_OVERFLOW:
        brackets = np.flatnonzero(raw | 0x20 == _OPEN)  # "[" too
        if np.diff(brackets.searchsorted(ends), prepend=0).max() > MAX_NESTING:
            return None
    spread = np.linspace(0, len(ends) - 1, _SAMPLE).astype(int)
    sample = [decode(data[starts[row] : ends[row]]) for row in spread]
    # Records that each have keys of their own would make a column for every key.
    paths = [flattened(record, MAX_NESTING).keys() for record in sample]
    if len(set().union(*paths)) > 2 * max(map(len, paths)) + _SPARE_FIELDS:
        return None
    # Left to itself, Arrow takes text that looks like a time for one, and its spelling is lost.
    rows = _read(data, _text_fields(sample[0]))
    if _has_times(rows.type):
        rows = _read(data, list(_as_text(rows.type)))
    rows.validate(full=not data.isascii())
    return rows if len(rows) == len(ends) and _is_faithful(rows) else None


def _read(data: bytes, fields: list[Any]) -> Any:
    table = pyarrow.json.read_json(
        pa.py_buffer(data),
        pyarrow.json.ReadOptions(block_size=_BLOCK),
        pyarrow.json.ParseOptions(explicit_schema=pa.schema(fields)),
    )
    if not table.num_columns:
        raise InvalidEvent("no record has a field")
    return pa.StructArray.from_arrays(
        [each.combine_chunks() for each in table.columns], table.column_names
    )


def _text_fields(record: dict[str, Any]) -> list[Any]:
    return [pa.field(name, pa.string()) for name, value in record.items() if isinstance(value, str)]


def _as_text(kind: Any) -> Any:
    if pa.types.is_struct(kind):
        return pa.struct([pa.field(each.name, _as_text(each.type)) for each in kind])
    if pa.types.is_list(kind):
        return pa.list_(_as_text(kind.value_type))
    return pa.string() if pa.types.is_timestamp(kind) else kind


def _has_times(kind: Any) -> bool:
    return bool(_as_text(kind) != kind)


def _is_faithful(array: Any, depth: int = 0) -> bool:
    """A long whole number, such as an id, may have become a float."""
    if array.type == pa.float64():
        return not (np.abs(to_numpy(array, np.float64)[present(array)]) >= _EXACT).any()
    if not pa.types.is_nested(array.type):
        return True
    inner = array.flatten() if pa.types.is_struct(array.type) else [array.flatten()]
    return depth < MAX_NESTING and all(_is_faithful(each, depth + 1) for each in inner)
