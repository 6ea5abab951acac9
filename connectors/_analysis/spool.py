"""Holding more than fits in memory, in temporary files that no other process can open."""

import pickle
import tempfile
from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T")


class Spool(Generic[T]):
    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(1 << 20)  # noqa: SIM115 - closed when it is freed

    def __del__(self) -> None:
        self._file.close()

    def put(self, item: T) -> int:
        place = self._file.seek(0, 2)
        pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
        return place

    def get(self, place: int) -> T:
        self._file.seek(place)
        item: T = pickle.load(self._file)
        return item


def spooled(items: Iterable[T]) -> Iterator[T]:
    """Go through all the items now, and give them again later."""
    spool = Spool[T]()
    return map(spool.get, [spool.put(item) for item in items])
