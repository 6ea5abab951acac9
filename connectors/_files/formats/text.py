"""A text file as UTF-8 with plain line ends, whatever it was written in."""

import codecs
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streaming_ci._base.arrays import Whole
from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import quote

from ..._batches import HALF_CHARACTERS, MAX_RECORD
from ..open_file import OpenFile

# UTF-32's marks start with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_MOST_LINES = 100_000


class Lines(NamedTuple):
    """Whole lines, the number of the first, and where each one's line feed is."""

    first: int
    data: bytes
    ends: Whole

    def split(self) -> list[str]:
        return self.data.decode().split("\n")[:-1]

    def after(self, count: int) -> "Lines":
        start = int(self.ends[count - 1]) + 1
        return Lines(self.first + count, self.data[start:], self.ends[count:] - start)


def declared_encoding(source: OpenFile) -> str | None:
    marked = (encoding for mark, encoding in _MARKS if source.head.startswith(mark))
    # Without a mark, UTF-16 shows by the zero beside each Latin letter.
    zeros = "".join("0" if byte == 0 else "x" for byte in source.head[:4])
    return source.encoding or next(marked, {"x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(zeros))


def as_utf8(source: OpenFile) -> Iterator[bytes]:
    after_return = False
    for piece in filter(None, _decoded(source)):
        rest = piece.removeprefix(b"\n") if after_return else piece
        after_return = piece.endswith(b"\r")
        yield _without_returns(rest) if b"\r" in rest else rest


def whole_lines(source: OpenFile, text: Iterator[bytes]) -> Iterator[Lines]:
    line, rest = 1, b""
    for piece in itertools.chain(text, [b"\n"]):
        data = rest + piece
        if data.isspace():  # such as a long run of blank lines
            line, rest = line + data.count(b"\n"), data[data.rfind(b"\n") + 1 :][:MAX_RECORD]
            continue
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        if (too_long := np.diff(ends, prepend=-1, append=len(data)) > MAX_RECORD + 1).any():
            cause = f"the line is over the limit of {MAX_RECORD:,} bytes"
            raise source.error(cause, line + int(too_long.argmax()))
        start = 0
        for first in range(0, len(ends), _MOST_LINES):
            own = ends[first : first + _MOST_LINES]
            yield Lines(line + first, data[start : own[-1] + 1], own - start)
            start = own[-1] + 1
        line, rest = line + len(ends), data[start:]


def _without_returns(text: bytes) -> bytes:
    """A return before a line feed goes, and any other becomes one."""
    raw = np.frombuffer(text, np.uint8).copy()
    returns = np.flatnonzero(raw == ord("\r"))
    raw[returns[raw.take(returns + 1, mode="clip") != ord("\n")]] = ord("\n")
    return raw.tobytes().replace(b"\r", b"")


def _decoded(source: OpenFile) -> Iterator[bytes]:
    declared = declared_encoding(source)
    encoding = declared or "utf-8"
    try:
        b"0000".decode(encoding, "replace")  # refuses codecs that are not for text, too
    except LookupError:
        raise InvalidDesign(f"unknown encoding {quote(encoding)}") from None
    decoder = codecs.getincrementaldecoder(encoding)(HALF_CHARACTERS)
    only_ascii, line = True, 1
    for chunk in itertools.chain(source.chunks(), [b""]):
        carried = decoder.getstate()[0]
        if declared or carried or not chunk.isascii():
            try:
                piece = decoder.decode(chunk, final=not chunk)
            except UnicodeError as error:
                before = (carried + chunk)[: getattr(error, "start", 0)]
                if declared or not (only_ascii and before.isascii()):
                    cause = f"this is not valid {encoding}; name the encoding with --encoding"
                    raise source.error(cause, line + before.count(b"\n")) from None
                source.note(
                    f"{source.name} is not UTF-8, so it is read as Windows-1252. "
                    "If labels look wrong, name its encoding with --encoding."
                )
                decoder = codecs.getincrementaldecoder("cp1252")("backslashreplace")
                piece = decoder.decode(carried + chunk)
            only_ascii = only_ascii and piece.isascii()
            chunk = piece.replace("\ufeff", "").encode(errors="backslashreplace")
        line += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
        yield chunk
