"""Reading through compression, up to a limit on how far it may unpack."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

import pyarrow as pa
import zstandard

from streaming_ci._base.errors import InvalidEvent

# No real log shrinks this much. Small files are let through whatever they hold.
_MOST_RATIO, _ALWAYS_ALLOWED = 1000, 64 << 20
_MOST_LAYERS = 2
_NO_TEXT = re.compile(rb"[\x00-\x08\x0e-\x19]")
_TRIAL = 1024  # so many bytes tell text from brotli


class _Zstd:
    """zstandard's own reader takes a file that is cut short for a whole one."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._rest = stream, b""
        self._frame = zstandard.ZstdDecompressor().decompressobj()
        self._ready = memoryview(b"")

    def read1(self, size: int) -> bytes:
        while not self._ready:
            # So few bytes cannot unpack to more than some megabytes.
            if not (data := self._rest or self._stream.read(1024)):
                if not self._frame.eof:
                    raise EOFError("it ends in the middle of a frame")
                break
            if self._frame.eof:
                self._frame = zstandard.ZstdDecompressor().decompressobj()
            self._ready = memoryview(self._frame.decompress(data))
            self._rest = self._frame.unused_data
        data, self._ready = bytes(self._ready[:size]), self._ready[size:]
        return data


class _Brotli:
    """Arrow's reader, which unpacks no more than it is asked for."""

    def __init__(self, stream: Any) -> None:
        self._unpacked = pa.CompressedInputStream(pa.PythonFile(stream, "r"), "brotli")

    def read1(self, size: int) -> bytes:
        return bytes(self._unpacked.read(size))

    @classmethod
    def starts(cls, data: bytes) -> bool:
        """Brotli has no mark, so it is known as bytes that are no text but unpack to text."""
        if not _NO_TEXT.search(data, 0, _TRIAL):
            return False
        try:
            unpacked = cls(io.BytesIO(data)).read1(_TRIAL)
        except (OSError, pa.ArrowException):
            return False
        return bool(unpacked) and not _NO_TEXT.search(unpacked)


# How to tell each from the first bytes, and how to read it.
_CODECS: dict[str, tuple[Callable[[bytes], object], Callable[[Any], Any]]] = {
    "gzip": (re.compile(rb"\x1f\x8b").match, lambda stream: gzip.GzipFile(fileobj=stream)),
    "zstd": (re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18").match, _Zstd),
    "bzip2": (re.compile(rb"BZh[1-9](1AY|\x17rE)").match, bz2.BZ2File),
    "xz": (re.compile(rb"\xfd7zXZ").match, lzma.LZMAFile),
    "brotli": (_Brotli.starts, _Brotli),
}


def check_ratio(packed: int, unpacked: int) -> None:
    if unpacked > max(_MOST_RATIO * packed, _ALWAYS_ALLOWED):
        raise InvalidEvent(
            f"it unpacks to over {_MOST_RATIO:,} times its size, which is the limit; if it is "
            "really a log, unpack it first"
        )


class Unpacked:
    """A stream's bytes, whatever its compression. `packed` counts them as they came."""

    def __init__(self, stream: Any) -> None:
        self.codecs: list[str] = []
        self._bottom = self._top = _Counted(stream)
        while codec := self._next_codec():
            if len(self.codecs) == _MOST_LAYERS:
                raise InvalidEvent(
                    f"it is compressed more than {_MOST_LAYERS} times over, which is the limit"
                )
            self.codecs.append(codec)
            self._top = _Counted(_CODECS[codec][1](self._top))

    @property
    def packed(self) -> int:
        return self._bottom.count

    def read(self, size: int, wait: bool) -> bytes:
        """Without `wait`, only what has come so far."""
        data = self._checked(self._top.read if wait else self._top.read1, size)
        check_ratio(self.packed, self._top.count)
        return data

    def _next_codec(self) -> str | None:
        start = self._checked(self._top.peek, 8)
        return next((name for name, (starts, _) in _CODECS.items() if starts(start)), None)

    def _checked(self, read: Callable[[int], bytes], size: int) -> bytes:
        try:
            return read(size)
        except (
            EOFError,
            OSError,
            zlib.error,
            lzma.LZMAError,
            zstandard.ZstdError,
            zipfile.BadZipFile,
        ) as error:
            codec = f"{self.codecs[-1]} " if self.codecs else ""
            raise InvalidEvent(f"the {codec}data is damaged or cut short ({error})") from None


class _Counted:
    closed = False  # Arrow asks

    def __init__(self, stream: Any) -> None:
        self._stream, self._ahead, self.count = stream, b"", 0

    def close(self) -> None:
        """Leave the stream to whoever opened it."""

    def peek(self, size: int) -> bytes:
        """Give at least so many bytes if there are any, and all that have come with them."""
        while len(self._ahead) < size and (more := self._stream.read1(1 << 16)):
            self._ahead += more
        return self._ahead

    def read1(self, size: int) -> bytes:
        data: bytes = self._ahead[:size] or self._stream.read1(size)
        self._ahead, self.count = self._ahead[size:], self.count + len(data)
        return data

    def read(self, size: int) -> bytes:
        parts = []
        while size and (data := self.read1(size)):
            parts.append(data)
            size -= len(data)
        return b"".join(parts)
