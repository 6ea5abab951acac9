"""Files as the sources of an analysis."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

from streaming_ci._base.errors import InvalidDesign

from .._batches import Fields, Note, OpenSource, Progress, Source
from .formats import read_batches
from .open_file import OpenFile, VowpalLog
from .parts import Part, find_parts


@dataclass(frozen=True, kw_only=True)
class FileSource(Source):
    """A file, a member of an archive, or a pipe."""

    part: Part
    encoding: str | None = None
    partition: Mapping[str, str | None] = field(default_factory=dict)
    vowpal: VowpalLog = field(default_factory=VowpalLog)

    @contextlib.contextmanager
    def open(self, fields: Fields, note: Note, progress: Progress) -> Iterator[OpenSource]:
        with self.part.open() as stream:
            file = OpenFile(self.name, stream, note, progress, self.encoding)
            file.partition = self.partition
            file.vowpal = self.vowpal
            # A reader may have a thread, and the garbage collector can deadlock in ending that.
            with contextlib.closing(read_batches(file, fields)) as batches:
                file.batches = batches
                yield file


def log_files(
    arguments: list[str], config_names: Collection[str] = (), encoding: str | None = None
) -> list[Source]:
    """Find the files of one log, from paths, folders, globs, `-` and SOURCE=PATH."""
    vowpal = VowpalLog()
    return [
        FileSource(
            name=part.name,
            size=part.size,
            config_name=part.source,
            arm_names=vowpal.arm_names,
            part=part,
            encoding=encoding,
            partition=part.partition,
            vowpal=vowpal,
        )
        for part in find_parts(arguments, config_names)
    ]


def table_file(option: str, path: str) -> Source:
    """Find the one file that an option names. Its folders add no columns to it."""
    part, *others = find_parts([path])
    if others:
        raise InvalidDesign(f"{option} takes one table, and {path} holds several")
    return FileSource(name=part.name, size=part.size, part=part)
