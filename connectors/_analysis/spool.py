"""Holding more than fits in memory, in temporary files that no other process can open."""

import pickle
import tempfile
from collections.abc import Iterable, Iterator
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from streaming_ci._base.arrays import Mask, Whole

from .._addressing import Events

T = TypeVar("T")

_RUN, _PAGE, _AT_ONCE = 200_000, 8192, 50_000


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


class Placed(NamedTuple):
    """Events, with what sorts them and where each was read."""

    keys: NDArray[Any]
    files: Whole
    serials: Whole  # counted over all the files' rows
    lines: Whole
    events: Events

    def take(self, places: NDArray[Any] | slice) -> Self:
        return type(self)(
            self.keys[places],
            self.files[places],
            self.serials[places],
            self.lines[places],
            self.events.take(places),
        )

    def select(self, keep: Mask) -> Self:
        return self if keep.all() else self.take(np.flatnonzero(keep))

    @classmethod
    def sorted(cls, parts: list[Self]) -> Self:
        *places, events = zip(*parts, strict=True)
        whole = cls._make((*map(np.concatenate, places), Events.joined(events)))
        in_order = (whole.keys[1:] >= whole.keys[:-1]).all()
        return whole if in_order else whole.take(np.argsort(whole.keys, kind="stable"))


def sort(parts: Iterable[Placed]) -> Iterator[Placed]:
    """A stable merge sort through a temporary file."""
    spool, runs, last = Spool[Placed](), list[list[int]](), None
    for run in _gathered(parts, _RUN):
        if last is None or run.keys[0] < last:  # else it carries on the one before
            runs.append([])
        last, places = run.keys[-1], np.arange(len(run.keys))
        runs[-1] += [
            spool.put(run.take(places[start : start + _PAGE])) for start in places[::_PAGE]
        ]
    return _gathered(_merged(spool, runs), _AT_ONCE)


def _merged(spool: Spool[Placed], runs: list[list[int]]) -> Iterator[Placed]:
    heads = {number: spool.get(pages.pop(0)) for number, pages in enumerate(runs)}
    while heads:
        # Whatever comes before the end of the page that ends first is all in hand.
        bound, limit = min((head.keys[-1], number) for number, head in heads.items())
        ready = []
        for number, head in list(heads.items()):
            cut = int(head.keys.searchsorted(bound, "right" if number <= limit else "left"))
            if cut:
                ready.append(head.take(slice(cut)))
                heads[number] = head.take(slice(cut, None))
        if runs[limit]:
            heads[limit] = spool.get(runs[limit].pop(0))
        else:
            del heads[limit]
        yield Placed.sorted(ready)


def _gathered(parts: Iterable[Placed], least: int) -> Iterator[Placed]:
    """Joined and sorted, so many at a time."""
    waiting: list[Placed] = []
    for part in parts:
        waiting += [part] if len(part.keys) else []
        if sum(len(each.keys) for each in waiting) >= least:
            yield Placed.sorted(waiting)
            waiting = []
    if waiting:
        yield Placed.sorted(waiting)
