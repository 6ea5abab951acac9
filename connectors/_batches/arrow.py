"""Between Arrow's arrays and NumPy's, by their buffers. Arrow's own ways import pandas."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streaming_ci._base.arrays import Mask


def to_numpy(array: Any, dtype: Any) -> NDArray[Any]:
    """Of an array whose values are that type's. What stands at a null is undefined."""
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(
        array.buffers()[1], dtype, len(array), array.offset * np.dtype(dtype).itemsize
    )


def from_numpy(values: NDArray[Any]) -> Any:
    kind, data = pa.from_numpy_dtype(values.dtype), pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(kind, len(values), [None, data])


def to_list(array: Any) -> list[Any]:
    """A value that Python cannot hold, such as an infinite date, becomes text that says so."""
    if array.null_count == len(array):
        return [None] * len(array)
    try:
        return array.to_pylist()  # type: ignore[no-any-return]
    except (OverflowError, ValueError):
        if len(array) == 1:
            return [f"a {array.type} that cannot be read"]
        return to_list(array[: len(array) // 2]) + to_list(array[len(array) // 2 :])


def present(array: Any) -> Mask:
    if array.null_count in (0, len(array)):
        return np.full(len(array), not array.null_count)
    return _bits(array, 0)


def trues(array: Any) -> Mask:
    return _bits(array, 1) & present(array) if len(array) else np.empty(0, np.bool_)


def taken(array: Any, rows: NDArray[Any], valid: Mask | None = None) -> Any:
    """Those rows, with a null wherever `valid` is false."""
    if valid is None:
        return array.take(from_numpy(rows))
    bits = pa.py_buffer(np.packbits(valid, bitorder="little"))
    return array.take(
        pa.Array.from_buffers(pa.int64(), len(rows), [bits, pa.py_buffer(rows.astype(np.int64))])
    )


def picked(column: Any, places: NDArray[Any] | slice) -> Any:
    """Of either kind of array."""
    if isinstance(column, np.ndarray) or isinstance(places, slice):
        return column[places]
    return taken(column, places)


def contents(array: Any) -> tuple[NDArray[np.uint8], NDArray[np.int32]]:
    """The bytes of a text or binary array, and each cell's length."""
    ends = np.frombuffer(array.buffers()[1], np.int32, len(array) + 1, 4 * array.offset)
    return np.frombuffer(array.buffers()[2] or b"", np.uint8)[ends[0] : ends[-1]], np.diff(ends)


def binary(data: NDArray[Any], lengths: NDArray[Any]) -> Any:
    ends = np.concatenate(([0], np.cumsum(lengths))).astype(np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(np.ascontiguousarray(data))]
    return pa.Array.from_buffers(pa.binary(), len(lengths), buffers)


def _bits(array: Any, buffer: int) -> Mask:
    bits = np.unpackbits(np.frombuffer(array.buffers()[buffer], np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].view(np.bool_)
