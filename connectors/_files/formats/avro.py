"""Avro's container files. fastavro would unpack a block of any size, so those are read here."""

import bz2
import io
import itertools
import json
import lzma
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import zstandard

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import quote

from ..._batches import Batch, Fields
from ..open_file import OpenFile

_ROWS_IN_BATCH = 10_000
_LARGEST_BLOCK = 64 << 20
_SYNC = {"type": "fixed", "name": "Sync", "size": 16}


def read_avro(source: OpenFile, fields: Fields) -> Iterator[Batch]:
    source.unit, first = "row", 1
    with source.as_file() as file:
        try:
            for rows in _gathered(_blocks(file)):
                if not all(isinstance(row, dict) for row in rows):
                    raise ValueError("its values are not records")
                yield Batch(rows, first + np.arange(len(rows)), is_table=True)
                first += len(rows)
        except InvalidEvent as error:
            raise source.error(error) from None
        except Exception as error:  # each codec has errors of its own
            raise source.error(f"the Avro file is damaged or cut short ({quote(error)})") from None


def _gathered(blocks: Iterator[tuple[Iterator[Any], int]]) -> Iterator[list[Any]]:
    rows, size = list[Any](), 0
    for records, more in blocks:
        size += more
        while some := list(itertools.islice(records, _ROWS_IN_BATCH - len(rows))):
            rows += some
            if len(rows) == _ROWS_IN_BATCH or size > _LARGEST_BLOCK:
                yield rows
                rows, size = [], 0
    yield rows


def _blocks(file: IO[bytes]) -> Iterator[tuple[Iterator[Any], int]]:
    """Each one's records, and its size."""
    from fastavro import parse_schema, schemaless_reader

    from ..._avro import readable

    def read(schema: Any, stream: IO[bytes] = file) -> Any:
        return schemaless_reader(stream, schema)

    end = file.seek(0, io.SEEK_END)
    file.seek(len(b"Obj\1"))
    header, sync = read({"type": "map", "values": "bytes"}), read(_SYNC)
    schema = parse_schema(readable(json.loads(header["avro.schema"])))
    if (codec := header.get("avro.codec", b"null").decode()) not in _CODECS:
        raise InvalidEvent(f"its codec {quote(codec)} is not read; write it with snappy or deflate")
    while file.tell() < end:
        count, size = read("long"), _checked(read("long"))
        data = _CODECS[codec](file.read(size))
        _checked(max(len(data), count))
        if file.read(len(sync)) != sync:
            raise ValueError("a block does not end as it should")
        yield (
            map(read, itertools.repeat(schema, count), itertools.repeat(io.BytesIO(data))),
            len(data),
        )


def _checked(size: int) -> int:
    if not 0 <= size <= _LARGEST_BLOCK:
        raise InvalidEvent(
            f"a record or a block of them is over {_LARGEST_BLOCK >> 20} MiB, which is the limit; "
            "export it without its largest fields"
        )
    return size


def _snappy(data: bytes) -> bytes:
    """Its size comes first, as a varint, and a checksum last."""
    length = next(at for at, byte in enumerate(data) if byte < 0x80) + 1
    size = sum((byte & 0x7F) << 7 * at for at, byte in enumerate(data[: min(length, 10)]))
    return bytes(pa.decompress(data[:-4], _checked(size), "snappy", asbytes=True))


def _lz4(data: bytes) -> bytes:
    size = _checked(int.from_bytes(data[:4], "little"))
    return bytes(pa.decompress(data[4:], size, "lz4_raw", asbytes=True))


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
