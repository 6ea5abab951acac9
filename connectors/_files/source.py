"""A log's bytes and text, whatever its compression and encoding."""

import codecs
import gzip
import io
import itertools
import zlib
from collections.abc import Callable, Iterator
from typing import IO

from streaming_ci._base.errors import InvalidDesign, InvalidEvent
from streaming_ci._base.text import quote

from .._records import MAX_RECORD

_CHUNK = 1 << 18
# UTF-32's marks start with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_LOGS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet workbook; save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"\xfd7zX": "compressed with xz; unpack it, or use gzip",
    b"BZh9": "compressed with bzip2; unpack it, or use gzip",
}


class EmptyLog(InvalidEvent):
    """A file with no rows."""


class Source:
    """An open log. `note` takes messages for the user, and `progress` the bytes read so far."""

    def __init__(
        self,
        name: str,
        stream: io.BufferedReader,
        note: Callable[[str], None],
        progress: Callable[[int], None] = lambda position: None,
        encoding: str | None = None,
    ) -> None:
        self.name = name
        self.note = note
        self.unit = "line"
        self.usual_decimal_mark = "."
        self.usually_contextual = False
        self.is_file = stream.seekable()
        self._raw = stream
        self._progress = progress
        self._encoding = encoding
        self.compressed = stream.peek(2).startswith(b"\x1f\x8b")
        self._stream = gzip.GzipFile(fileobj=stream) if self.compressed else stream
        self.head = self._read()
        while 0 < len(self.head) < 4 and (more := self._read()):
            self.head += more
        if self.head[:4] in _NOT_LOGS:
            raise self.error(f"this is {_NOT_LOGS[self.head[:4]]}")

    def error(self, cause: object, line: int | None = None) -> InvalidEvent:
        where = self.name if line is None else f"{self.name} {self.unit} {line}"
        return InvalidEvent(f"{where}: {cause}")

    def empty(self, cause: str) -> EmptyLog:
        return EmptyLog(f"{self.name}: {cause}")

    def seekable_file(self) -> IO[bytes] | None:
        return self._raw if self.is_file and not self.compressed else None

    def chunks(self) -> Iterator[bytes]:
        return itertools.chain([self.head], iter(self._read, b""))

    def text(self) -> Iterator[str]:
        """Pieces of text, with every line ending as a line feed."""
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        for piece in self._decoded():
            yield newlines.decode(piece)
        yield newlines.decode("", final=True)

    def whole_lines(self, text: Iterator[str]) -> Iterator[tuple[int, str]]:
        """Pieces that end at the end of a line, each with the number of its first line."""
        line, rest = 1, ""
        for piece in text:
            # A piece is shorter than the limit, so only a line that was carried over can pass it.
            first_end = piece.find("\n")
            if len(rest) + (len(piece) if first_end < 0 else first_end) > MAX_RECORD:
                raise self.error(f"the line is over the limit of {MAX_RECORD:,} characters", line)
            end = piece.rfind("\n") + 1
            if end:
                yield line, rest + piece[:end]
                line, rest = line + piece.count("\n"), ""
            rest += piece[end:]
        if rest:
            yield line, rest + "\n"

    def _read(self) -> bytes:
        try:
            # From a pipe take what has come, so that interim reports do not wait for a full chunk.
            data = self._stream.read(_CHUNK) if self.is_file else self._stream.read1(_CHUNK)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise self.error(f"the gzip data is damaged or cut short ({error})") from None
        if self.is_file:
            self._progress(self._raw.tell())
        return data

    def _decoded(self) -> Iterator[str]:
        declared = self._encoding or self._marked_encoding()
        encoding = declared or "utf-8"
        try:
            b"0000".decode(encoding, "replace")  # refuses codecs that are not for text, too
        except LookupError:
            raise InvalidDesign(f"unknown encoding {quote(encoding)}") from None
        decoder = codecs.getincrementaldecoder(encoding)()
        only_ascii, line = True, 1
        for chunk in itertools.chain(self.chunks(), [b""]):
            carried = decoder.getstate()[0]
            try:
                piece = decoder.decode(chunk, final=not chunk)
            except UnicodeError as error:
                before = (carried + chunk)[: getattr(error, "start", 0)]
                if declared or not (only_ascii and before.isascii()):
                    cause = f"this is not valid {encoding}; name the encoding with --encoding"
                    raise self.error(cause, line + before.count(b"\n")) from None
                self.note(
                    f"{self.name} is not UTF-8, so it is read as Windows-1252. "
                    "If labels look wrong, name its encoding with --encoding."
                )
                decoder = codecs.getincrementaldecoder("cp1252")("backslashreplace")
                piece = decoder.decode(carried + chunk)
            only_ascii, line = only_ascii and piece.isascii(), line + piece.count("\n")
            yield piece.replace("\ufeff", "")

    def _marked_encoding(self) -> str | None:
        for mark, encoding in _MARKS:
            if self.head.startswith(mark):
                return encoding
        # Without a mark, UTF-16 shows by the zero beside each Latin letter.
        zeros = [byte == 0 for byte in self.head[:4]]
        if zeros == [False, True, False, True]:
            return "utf-16-le"
        return "utf-16-be" if zeros == [True, False, True, False] else None
