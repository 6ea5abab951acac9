"""Avro's container files.

fastavro decodes the header and every record. Only the walk from block to block and the unpacking
are ours. Its `reader` and `block_reader` unpack a whole block before they tell its size, so a file
of a few hundred bytes could take all the memory. They take no limit, and their table of codecs is
private and shared with the host program. They also use the schema as it was written, so a bad value
in a field that nobody uses would refuse the file.
"""

import bz2
import io
import json
import lzma
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import zstandard

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import quote

from ..._batches import Batch, Fields
from ..open_file import OpenFile

_ROWS_IN_BATCH = 10_000
_LARGEST_BLOCK = 64 << 20
_MAGIC = b"Obj\x01"
_METADATA = {"type": "map", "values": "bytes"}
_SYNC_SIZE = 16


class _Record(NamedTuple):
    value: Any
    weight: float  # about how much of a batch's memory it takes, where all of it is 1


def read_avro(source: OpenFile, fields: Fields) -> Iterator[Batch]:
    source.unit, first = "row", 1
    with source.as_file() as file:
        try:
            for rows in _gathered(_records(file)):
                if not all(isinstance(row, dict) for row in rows):
                    raise ValueError("its values are not records")
                yield Batch(rows, first + np.arange(len(rows)), is_table=True)
                first += len(rows)
        except InvalidEvent as error:
            raise source.error(error) from None
        except Exception as error:  # each codec has errors of its own
            raise source.error(f"the Avro file is damaged or cut short ({quote(error)})") from None


def _gathered(records: Iterator[_Record]) -> Iterator[list[Any]]:
    """Group the records into batches, which end early where the records are large."""
    rows: list[Any] = []
    weight = 0.0
    for record in records:
        rows.append(record.value)
        weight += record.weight
        if len(rows) == _ROWS_IN_BATCH or weight > 1:
            yield rows
            rows, weight = [], 0.0
    yield rows


def _records(file: IO[bytes]) -> Iterator[_Record]:
    """Read each block, with a limit on its packed size, its unpacked size and its count."""
    from fastavro import schemaless_reader

    from ..._avro import MAX_ITEMS, AvroReader

    decode: Callable[..., Any] = schemaless_reader
    end = file.seek(0, io.SEEK_END)
    file.seek(len(_MAGIC))
    metadata = decode(file, _METADATA)
    sync = file.read(_SYNC_SIZE)
    if len(sync) < _SYNC_SIZE:
        raise ValueError("the header does not end as it should")
    reader = AvroReader(json.loads(metadata["avro.schema"]))
    codec = metadata.get("avro.codec", b"null").decode()
    if codec not in _CODECS:
        raise InvalidEvent(f"its codec {quote(codec)} is not read; write it with snappy or deflate")
    while file.tell() < end:
        count = decode(file, "long")
        if count < 0:
            raise ValueError("a block has a negative count")
        _checked(count)
        packed = file.read(_checked(decode(file, "long")))
        data = _CODECS[codec](packed)
        _checked(len(data))
        if file.read(_SYNC_SIZE) != sync:
            raise ValueError("a block does not end as it should")
        for value in reader.records(io.BytesIO(data), count):
            yield _Record(value, len(data) / count / _LARGEST_BLOCK + reader.items / MAX_ITEMS)


def _checked(size: int) -> int:
    if not 0 <= size <= _LARGEST_BLOCK:
        raise InvalidEvent(
            f"a record or a block of them is over {_LARGEST_BLOCK >> 20} MiB, which is the limit; "
            "export it without its largest fields"
        )
    return size


def _snappy(data: bytes) -> bytes:
    """Unpack a block that has its size first, as a varint, and a checksum last."""
    length = next(at for at, byte in enumerate(data) if byte < 0x80) + 1
    size = sum((byte & 0x7F) << 7 * at for at, byte in enumerate(data[: min(length, 10)]))
    return bytes(pa.decompress(data[:-4], _checked(size), "snappy", asbytes=True))


def _lz4(data: bytes) -> bytes:
    size = _checked(int.from_bytes(data[:4], "little"))
    return bytes(pa.decompress(data[4:], size, "lz4_raw", asbytes=True))


# None unpacks more than it takes to tell that a block is too large.
_ENOUGH = _LARGEST_BLOCK + 1
_CODECS: dict[str, Callable[[bytes], bytes]] = {
    "null": bytes,
    "deflate": lambda data: zlib.decompressobj(-15).decompress(data, _ENOUGH),
    "bzip2": lambda data: bz2.BZ2Decompressor().decompress(data, _ENOUGH),
    "xz": lambda data: lzma.LZMADecompressor().decompress(data, _ENOUGH),
    "zstandard": lambda data: zstandard.ZstdDecompressor().stream_reader(data).read(_ENOUGH),
    "snappy": _snappy,
    "lz4": _lz4,
}
