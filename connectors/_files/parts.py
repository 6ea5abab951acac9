"""From the user's arguments to the files that they stand for: folders, globs and zip archives."""

import contextlib
import functools
import glob
import itertools
import os
import re
import sys
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path, PurePath
from typing import Any, NamedTuple
from urllib.parse import unquote

from streaming_ci._base.errors import InvalidDesign, InvalidEvent
from streaming_ci._base.limits import choice

from .formats import is_workbook
from .unpacking import check_ratio

STANDARD_INPUT = "standard input"
# What Spark, Hive, warehouses and operating systems leave beside the data.
_MARKER = re.compile(
    r"(?i)[._][^=]*|~\$.*|.*(\.crc|_\$folder\$|manifest(\.json)?)|thumbs\.db|desktop\.ini|readme(\.\w+)?"
)
# Of Delta, Hudi and Iceberg.
_TABLE_LOGS = "_delta_log", ".hoodie", "metadata/*.metadata.json*"


class Part(NamedTuple):
    name: str
    open: Callable[[], contextlib.AbstractContextManager[Any]]
    size: int | None  # None for a pipe, which can be read only once
    source: str | None = None  # the topic or source of the config that it stands for

    @property
    def partition(self) -> dict[str, str | None]:
        """The columns that its folders give, as in date=2026-03-01."""
        pairs = (each.partition("=") for each in PurePath(self.name).parts[:-1] if "=" in each[1:])
        return {
            unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for key, _, value in pairs
        }


def find_parts(arguments: list[str], sources: Collection[str] = ()) -> list[Part]:
    """SOURCE=PATH names a source outright. Otherwise a file's or a folder's name starts with it."""
    parts, seen = [], set()
    for argument in arguments:
        source, equals, path = argument.partition("=")
        named = bool(equals and sources) and not (os.path.exists(argument) or glob.glob(argument))
        path, given = (
            (path, choice("source", source, sorted(sources))) if named else (argument, None)
        )
        for file in _files(path):
            if (real := os.path.realpath(file)) in seen:
                raise InvalidDesign(f"{file} is given twice, so its events would count twice")
            seen.add(real)
            parts += [
                each._replace(source=given or _source_of(each.name, sources))
                for each in _members(file)
            ]
    return parts


def _files(path: str) -> list[str]:
    matches = [] if os.path.exists(path) else glob.glob(path, recursive=True)
    if not (matches or os.path.isdir(path)):
        return [path]
    # What the user spelt out may look like a marker, and what a wildcard matched may not.
    spelt = len(list(itertools.takewhile(lambda each: not glob.has_magic(each), Path(path).parts)))
    roots = [each for each in matches if not _has_marker(Path(each).parts[spelt:])]
    found, visited = [each for each in roots if not os.path.isdir(each)], set()
    for root in filter(os.path.isdir, roots if matches else [path]):
        for folder, inner, names in os.walk(root, followlinks=True):
            if (real := os.path.realpath(folder)) in visited:
                inner.clear()
                continue
            visited.add(real)
            inner[:] = [each for each in inner if not _MARKER.fullmatch(each)]
            found += [os.path.join(folder, each) for each in names if not _MARKER.fullmatch(each)]
    if not found:
        raise InvalidDesign(f"{path} holds no data files")
    for parent in sorted({parent for each in found for parent in Path(each).absolute().parents}):
        _check_plain(str(parent), (path for each in _TABLE_LOGS for path in parent.glob(each)))
    return sorted(set(found), key=_natural)


def _has_marker(names: Iterable[str]) -> bool:
    return any(each != ".." and _MARKER.fullmatch(each) for each in names)


def _check_plain(where: str, paths: Iterable[PurePath]) -> None:
    if any(
        each.match(log) for path in paths for each in (path, *path.parents) for log in _TABLE_LOGS
    ):
        raise InvalidDesign(
            f"{where} is a table whose files include deleted rows; export it as plain Parquet"
        )


def _members(path: str) -> list[Part]:
    if path == "-":
        return [Part(STANDARD_INPUT, lambda: contextlib.nullcontext(sys.stdin.buffer), None)]
    whole = [
        Part(
            path,
            functools.partial(_open, path),
            os.path.getsize(path) if os.path.isfile(path) else None,
        )
    ]
    if whole[0].size is None:
        return whole
    with _open(path) as file:
        if file.read(4) != b"PK\x03\x04":
            return whole
    try:
        with zipfile.ZipFile(path) as archive:
            if is_workbook(archive):
                return whole
            members = [each for each in archive.infolist() if not each.is_dir()]
        check_ratio(whole[0].size, sum(each.file_size for each in members))
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError) as error:
        raise InvalidEvent(
            f"{path}: the zip archive or workbook is damaged ({error}); unpack it, or save it as "
            "CSV"
        ) from None
    except InvalidEvent as error:
        raise InvalidEvent(f"{path}: {error}") from None
    _check_plain(path, (PurePath(each.filename) for each in members))
    found = [
        Part(f"{path}/{each.filename}", functools.partial(_open_member, path, each), each.file_size)
        for each in members
        if not _has_marker(PurePath(each.filename).parts)
    ]
    if not found:
        raise InvalidDesign(f"{path} holds no data files")
    return sorted(found, key=lambda part: _natural(part.name))


def _open(path: str) -> Any:
    try:
        return open(path, "rb")
    except OSError as error:
        raise InvalidDesign(f"cannot read {path}: {error.strerror}") from None


@contextlib.contextmanager
def _open_member(path: str, member: zipfile.ZipInfo) -> Iterator[Any]:
    with zipfile.ZipFile(path) as archive:
        try:
            file = archive.open(member)
        except (zipfile.BadZipFile, RuntimeError) as error:  # such as a password
            raise InvalidEvent(f"{path}: {error}") from None
        with file:
            yield file


def _source_of(path: str, sources: Collection[str]) -> str | None:
    for name in reversed(PurePath(path).parts):
        fitting = [
            each for each in sources if re.match(rf"(?i){re.escape(each)}(?![^\W\d_])", name)
        ]
        if fitting:
            return max(fitting, key=len)
    return None


def _natural(name: str) -> list[Any]:
    """So that part 10 comes after part 9."""
    return [
        int(each) if place % 2 else each for place, each in enumerate(re.split(r"(\d{1,30})", name))
    ]
