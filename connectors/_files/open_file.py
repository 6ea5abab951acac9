"""One open file of a log: its bytes, unpacked."""

import contextlib
import itertools
import tempfile
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import IO, Any

from streaming_ci._base.errors import InvalidEvent

from .._batches import Note, OpenSource, Progress
from .unpacking import Unpacked

_CHUNK = 1 << 22


@dataclass
class VowpalLog:
    """What must hold across all the files of a Vowpal Wabbit log."""

    arm_names: dict[str, str] = field(default_factory=dict)  # the tags, by number
    untagged: Sequence[Any] | None = None  # the first candidates, if the places are the arms
    id_path: str | None = None
    pdrop: Any = None


class OpenFile(OpenSource):
    """Gives a format's reader the file's bytes. `progress` takes how many have been read."""

    def __init__(
        self,
        name: str,
        stream: Any,
        note: Note,
        progress: Progress = lambda position: None,
        encoding: str | None = None,
    ) -> None:
        super().__init__(name, note)
        self.is_live = not stream.seekable()
        self.unit = "line"
        self.encoding = encoding
        self.partition: Mapping[str, str | None] = {}  # the columns that its folders give
        self.vowpal = VowpalLog()
        self._raw = stream
        self._progress = progress
        with self._naming_it():
            self._unpacked = Unpacked(stream)
        self.head = self._read()
        while 0 < len(self.head) < 4 and (more := self._read()):
            self.head += more

    def chunks(self) -> Iterator[bytes]:
        head, self.head = self.head, self.head[:4096]
        return itertools.chain([head], iter(self._read, b""))

    @contextlib.contextmanager
    def as_file(self) -> Iterator[IO[bytes]]:
        """For a format that has its index at the end, a stream must be stored first."""
        with contextlib.ExitStack() as stack:
            file = self._raw
            if self._unpacked.codecs or self.is_live or isinstance(file, zipfile.ZipExtFile):
                file = stack.enter_context(tempfile.TemporaryFile())
                file.writelines(self.chunks())
            file.seek(0)
            yield file

    def _read(self) -> bytes:
        with self._naming_it():
            # From a pipe take what has come, so that interim reports do not wait for a full chunk.
            data = self._unpacked.read(_CHUNK, wait=not self.is_live)
        self._progress(self._unpacked.packed)
        return data

    @contextlib.contextmanager
    def _naming_it(self) -> Iterator[None]:
        try:
            yield
        except InvalidEvent as error:
            raise self.error(error) from None
