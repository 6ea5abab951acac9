"""The files that `analyze` is given: which source each is, and opening them."""

import contextlib
import functools
import io
import os
import re
import sys
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple, cast

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.limits import choice

from .._files import Source
from ._terminal import note, open_file, progress_bar


class LogArgument(NamedTuple):
    path: str
    source: str | None  # the topic or source of the config that it stands for


def log_arguments(texts: list[str], sources: Collection[str]) -> list[LogArgument]:
    logs = [_argument(text, sources) for text in texts]
    files = [os.path.realpath(log.path) for log in logs]
    for log, file in zip(logs, files, strict=True):
        if files.count(file) > 1:
            raise InvalidDesign(f"{log.path} is given twice, so its events would count twice")
    return logs


def _argument(text: str, sources: Collection[str]) -> LogArgument:
    """SOURCE=FILE says it outright. Otherwise a file's name starts with that of its source."""
    source, equals, path = text.partition("=")
    if equals and sources and not os.path.exists(text):
        return LogArgument(path, choice("source", source, sorted(sources)))
    name = Path(text).name
    fitting = [each for each in sources if re.match(rf"(?i){re.escape(each)}(?![^\W\d_])", name)]
    return LogArgument(text, max(fitting, key=len, default=None))


@contextlib.contextmanager
def opened(logs: list[LogArgument], encoding: str | None, again: bool) -> Iterator[list[Source]]:
    """`again` says that they will be read more than once."""
    with contextlib.ExitStack() as stack:
        names = ["standard input" if log.path == "-" else log.path for log in logs]
        streams = [
            sys.stdin.buffer
            if log.path == "-"
            else stack.enter_context(open_file(Path(log.path), "rb"))
            for log in logs
        ]
        if again and any(
            name == "standard input" or not each.seekable()
            for name, each in zip(names, streams, strict=True)
        ):
            raise InvalidDesign(
                "the logs are read once for each experiment, which a pipe does not allow; save it "
                "as a file, or pick one experiment with --name"
            )
        total = sum(os.fstat(each.fileno()).st_size for each in streams)
        show = stack.enter_context(progress_bar(", ".join(names[:3]), total or None))
        done = [0] * len(logs)

        def progress(place: int, position: int) -> None:
            done[place] = position
            show(sum(done))

        yield [
            Source(
                name,
                cast(io.BufferedReader, stream),
                note,
                functools.partial(progress, place),
                encoding,
            )
            for place, (name, stream) in enumerate(zip(names, streams, strict=True))
        ]
