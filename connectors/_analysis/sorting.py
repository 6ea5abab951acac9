"""Sorting more rows than fit in memory."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from .spool import Spool

_RUN, _PAGE, _AT_ONCE = 200_000, 8192, 50_000


class Sortable(Protocol):
    """Rows by columns. Complex keys sort by their real part, and then by their imaginary one."""

    @property
    def keys(self) -> NDArray[Any]: ...

    def take(self, places: NDArray[Any] | slice) -> Self: ...

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self: ...


Rows = TypeVar("Rows", bound=Sortable)


def sorted_together(parts: list[Rows]) -> Rows:
    """Join some parts, and sort them in memory."""
    whole = parts[0].joined(parts)
    in_order = (whole.keys[1:] >= whole.keys[:-1]).all()
    return whole if in_order else whole.take(np.argsort(whole.keys, kind="stable"))


def sort(parts: Iterable[Rows]) -> Iterator[Rows]:
    """A stable merge sort through a temporary file."""
    spool, runs, last = Spool[Rows](), list[list[int]](), None
    for run in _gathered(parts, _RUN):
        if last is None or run.keys[0] < last:  # else it carries on the one before
            runs.append([])
        last, places = run.keys[-1], np.arange(len(run.keys))
        runs[-1] += [
            spool.put(run.take(places[start : start + _PAGE])) for start in places[::_PAGE]
        ]
    return _gathered(_merged(spool, runs), _AT_ONCE)


def _merged(spool: Spool[Rows], runs: list[list[int]]) -> Iterator[Rows]:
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
        yield sorted_together(ready)


def _gathered(parts: Iterable[Rows], least: int) -> Iterator[Rows]:
    """Joined and sorted, so many at a time."""
    waiting: list[Rows] = []
    for part in parts:
        waiting += [part] if len(part.keys) else []
        if sum(len(each.keys) for each in waiting) >= least:
            yield sorted_together(waiting)
            waiting = []
    if waiting:
        yield sorted_together(waiting)
