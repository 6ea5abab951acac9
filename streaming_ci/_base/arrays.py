"""The kinds of array that the stages pass on."""

from array import array

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

# Added to a denominator that is zero only where its numerator is.
TINY = 1e-300


def packed(values: "array[int]") -> bytes:
    """As little-endian bytes, on any machine."""
    return np.asarray(values, f"<{values.typecode}").tobytes()


def unpacked(typecode: str, data: bytes) -> "array[int]":
    values: array[int] = array(typecode)
    values.frombytes(
        np.frombuffer(data, f"<{typecode}").astype(typecode, copy=False).data.cast("B")
    )
    return values
