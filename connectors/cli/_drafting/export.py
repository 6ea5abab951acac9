"""An export's files, grouped into the sources that a config will know them by."""

import functools
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import PurePath

from streaming_ci._base.errors import InvalidDesign

from ..._batches import Batch, EmptyLog, Fields, OpenSource, Progress, Say, Source, in_words


class Export:
    """Reads each source's files, as often as it is asked to. Progress counts every reading."""

    def __init__(self, files: Sequence[Source], say: Say, progress: Progress) -> None:
        self._say = functools.cache(say)  # a file that is read twice says things once
        self._progress = progress
        self._done = 0
        self.files: dict[str, list[Source]] = defaultdict(list)
        for file in files:
            self.files[_source_name(file.name)].append(file)

    def batches(self, source: str) -> Iterator[tuple[OpenSource, Batch]]:
        for file in self.files[source]:
            try:
                with file.open(Fields(), in_words(self._say), self._show_progress) as opened:
                    if file.size is None:
                        raise InvalidDesign(f"init needs files, and {file.name} is a pipe")
                    for batch in opened.batches:
                        yield opened, batch
            except EmptyLog as error:
                self._say(f"{error}.")
            self._done += file.size or 0

    def _show_progress(self, read: int) -> None:
        self._progress(self._done + read)


def _source_name(path: str) -> str:
    """Give what the file's name starts with, without a date or a number, or else its folder's."""
    names = [re.sub(r"(^|[-_ =])\d.*|\..*", "", each) for each in reversed(PurePath(path).parts)]
    return next(filter(lambda name: name[:1].isalpha(), names), PurePath(path).name)
