"""The sizes of a Parquet column's pages, which Arrow unpacks whole and does not tell beforehand.

Each page starts with a header in Thrift's compact encoding, and only that is read here.
"""

from collections.abc import Iterator
from typing import IO, Any

_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY = range(1, 9)
_STRUCT = 12
_UNPACKED_SIZE, _PACKED_SIZE = 2, 3  # the numbers of the header's fields
_DEEPEST, _LONGEST_VARINT = 8, 10


def page_sizes(file: IO[bytes], chunk: Any) -> Iterator[int]:
    """Give each page's unpacked size, up to any header that cannot be read."""
    position = chunk.data_page_offset
    if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < position:
        position = chunk.dictionary_page_offset
    end = position + chunk.total_compressed_size
    while position < end:
        try:
            file.seek(position)
            header = _numbers_of_struct(file, 0)
            unpacked, packed = header[_UNPACKED_SIZE], header[_PACKED_SIZE]
        except (ValueError, LookupError, OverflowError):
            return  # Arrow will say what is wrong with it
        position = file.tell() + max(packed, 0)
        yield unpacked


def _numbers_of_struct(file: IO[bytes], depth: int) -> dict[int, int]:
    """Read a struct to its end, and give its whole numbers by their fields' numbers."""
    numbers, field = {}, 0
    while first := file.read(1)[0]:
        step, kind = divmod(first, 16)
        field = field + step if step else _signed(file)
        if kind in (_I16, _I32, _I64):
            numbers[field] = _signed(file)
        elif kind == _STRUCT and depth < _DEEPEST:
            _numbers_of_struct(file, depth + 1)
        elif kind == _BINARY:
            file.seek(_varint(file), 1)
        elif kind in (_BYTE, _DOUBLE):
            file.read(1 if kind == _BYTE else 8)
        elif kind not in (_TRUE, _FALSE):
            raise ValueError("no page's header has such a field")
    return numbers


def _signed(file: IO[bytes]) -> int:
    zigzag = _varint(file)
    return (zigzag >> 1) ^ -(zigzag & 1)


def _varint(file: IO[bytes]) -> int:
    value = 0
    for place in range(_LONGEST_VARINT):
        byte = file.read(1)[0]
        value |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return value
    raise ValueError("a number is too long")
