"""One open file of a log: its bytes, and how to speak of a place in it."""

import contextlib
import itertools
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import IO, Any

from streaming_ci._base.errors import InvalidEvent

from .unpacking import Unpacked

_CHUNK = 1 << 22


class EmptyLog(InvalidEvent):
    """A file with no rows."""


@dataclass
class VowpalLog:
    """What must hold across all the files of a Vowpal Wabbit log."""

    arm_names: dict[str, str] = field(default_factory=dict)  # the tags, by number
    untagged: Sequence[Any] | None = None  # the first candidates, if the places are the arms
    id_path: str | None = None
    pdrop: Any = None


class OpenFile:
    """`note` takes a message, with a code if it is a doubt, and `progress` the bytes read."""

    def __init__(
        self,
        name: str,
        stream: Any,
        note: Callable[..., None],
        progress: Callable[[int], None] = lambda position: None,
        encoding: str | None = None,
    ) -> None:
        self.name, self.note, self.encoding = name, note, encoding
        self.is_file = stream.seekable()
        # What its folders and its format say of it.
        self.partition: Mapping[str, str | None] = {}
        self.unit, self.usual_decimal_mark, self.usually_contextual = "line", ".", False
        self.vowpal = VowpalLog()
        self._raw, self._progress = stream, progress
        with self._naming_it():
            self._unpacked = Unpacked(stream)
        self.head = self._read()
        while 0 < len(self.head) < 4 and (more := self._read()):
            self.head += more

    def error(self, cause: object, line: int | None = None) -> InvalidEvent:
        where = self.name if line is None else f"{self.name} {self.unit} {line}"
        return InvalidEvent(f"{where}: {cause}")

    def empty(self, cause: str) -> EmptyLog:
        return EmptyLog(f"{self.name}: {cause}")

    def chunks(self) -> Iterator[bytes]:
        head, self.head = self.head, self.head[:4096]
        return itertools.chain([head], iter(self._read, b""))

    @contextlib.contextmanager
    def as_file(self) -> Iterator[IO[bytes]]:
        """For a format that has its index at the end, a stream must be stored first."""
        with contextlib.ExitStack() as stack:
            file = self._raw
            if self._unpacked.codecs or not self.is_file or isinstance(file, zipfile.ZipExtFile):
                file = stack.enter_context(tempfile.TemporaryFile())
                file.writelines(self.chunks())
            file.seek(0)
            yield file

    def _read(self) -> bytes:
        with self._naming_it():
            # From a pipe take what has come, so that interim reports do not wait for a full chunk.
            data = self._unpacked.read(_CHUNK, wait=self.is_file)
        self._progress(self._unpacked.packed)
        return data

    @contextlib.contextmanager
    def _naming_it(self) -> Iterator[None]:
        try:
            yield
        except InvalidEvent as error:
            raise self.error(error) from None
