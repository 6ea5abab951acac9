"""Holding more than fits in memory, in temporary files that no other process can open."""

import heapq
import itertools
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any, TypeVar

T = TypeVar("T")
Sortable = TypeVar("Sortable", bound=tuple[Any, ...])

_RUN = 200_000
_PAGE = 500


def spooled(items: Iterable[T]) -> Iterator[T]:
    """Go through all the items now, and give them again later."""
    file = tempfile.SpooledTemporaryFile(1 << 20)  # noqa: SIM115 - _replay closes it
    for item in items:
        file.write(pickle.dumps(item, pickle.HIGHEST_PROTOCOL))
    return _replay(file)


def sort(items: Iterable[Sortable]) -> Iterator[Sortable]:
    """A merge sort through temporary files."""
    remaining = iter(items)
    runs = []
    while run := sorted(itertools.islice(remaining, _RUN)):
        pages = spooled([run[start : start + _PAGE] for start in range(0, len(run), _PAGE)])
        runs.append(itertools.chain.from_iterable(pages))
    return heapq.merge(*runs)


def _replay(file: IO[bytes]) -> Iterator[Any]:
    with file:
        end = file.tell()
        file.seek(0)
        while file.tell() < end:
            yield pickle.load(file)
