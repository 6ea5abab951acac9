"""Running sums and products along a block: the speed tricks behind the formulas."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import Floats
from .block import Block

_LONG_ROW = 2000


def row_sums(values: Floats) -> Floats:
    return values[:, 0] if values.shape[1] == 1 else np.add.reduce(values, axis=1)


def totals_before(
    block: Block, rewards: Floats, totals: Floats, pulls: Floats
) -> tuple[Floats, Floats]:
    """Each arm's total reward and pulls before each step. `totals` and `pulls` move past it."""
    # As the two parts of a complex number, both sums take a single scan.
    state, terms = totals + 1j * pulls, np.zeros(1 + block.pulled.size, np.complex128)
    terms[1:][block.cells] = rewards + 1j
    before = running(np.add, state, terms)
    totals[:], pulls[:] = state.real, state.imag
    return before.real, before.imag


def left_before(shares: Floats, left: Floats) -> Floats:
    """What each row has left before each step takes its share. `left` moves past the steps."""
    kept = np.empty(1 + shares.size)
    np.subtract(1.0, shares.ravel(), out=kept[1:])
    return running(np.multiply, left, kept)


def running(combine: np.ufunc, state: NDArray[Any], padded: NDArray[Any]) -> NDArray[Any]:
    """Move each of K sums or products in `state` past n terms, and give its value before each.

    `padded` is a spare cell and then the (K, n) terms. The result is the same memory, a cell back.
    """
    size = len(state)
    if len(padded) == size + 1:
        before = state[:, None].copy()
        combine(state, padded[1:], out=state)
        return before
    before, after = padded[:-1].reshape(size, -1), padded[1:].reshape(size, -1)
    after[:, 0] = combine(state, after[:, 0])
    _scan(combine, after)
    before[:, 0], state[:] = state, after[:, -1].copy()
    return before


def _scan(combine: np.ufunc, rows: NDArray[Any]) -> None:
    if rows.shape[1] < _LONG_ROW:
        combine.accumulate(rows, axis=1, out=rows)
        return
    # In NumPy's scan each step waits for the one before, so give it half as many.
    odd, even = rows[:, 1::2], rows[:, 2::2]
    combine(rows[:, :-1:2], odd, out=odd)
    _scan(combine, odd)
    combine(rows[:, 1:-1:2], even, out=even)
