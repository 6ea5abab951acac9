"""Unweighted means and centred moments, for each arm in each segment. No order changes them."""

import itertools
from typing import Any, NamedTuple, Self

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.limits import MAX_REWARD
from .pooled_rewards import Pool
from .saving import Saveable


class Sample(NamedTuple):
    """The events of one segment, with a row for each arm. The first term is the reward."""

    counts: Floats
    means: Floats  # (K, terms)
    products: Floats  # (K, terms, terms), about those means
    cubes: Floats  # of the reward, about its mean
    lows: Floats  # the smallest reward
    highs: Floats

    @property
    def overall_means(self) -> Floats:
        means: Floats = self.counts @ self.means / max(self.counts.sum(), 1.0)
        return means

    def pool(self, squares: float) -> Pool | None:
        """Give all arms' spread from a sum of squared residuals, or None until there is one."""
        low, high, mean = float(self.lows.min()), float(self.highs.max()), self.overall_means[0]
        freedom = float(self.counts.sum()) - np.count_nonzero(self.counts)
        varies = (self.lows < self.highs).any()
        return Pool.of(low, high, float(mean) - low, squares if varies else 0.0, float(freedom))


class GroupMoments(Saveable):
    """A `Sample` for each segment, merged block by block as in Chan's pairwise update."""

    SAVED = Sample._fields

    def __init__(self, arms: int, terms: int, segments: int = 0) -> None:
        self.counts = np.zeros((0, arms))
        self.means = np.zeros((0, arms, terms))
        self.products = np.zeros((0, arms, terms, terms))
        self.cubes = np.zeros((0, arms))
        self.lows = np.zeros((0, arms))
        self.highs = np.zeros((0, arms))
        self.grow(segments)

    def sample(self, segment: int = 0) -> Sample:
        return Sample._make(getattr(self, name)[segment] for name in self.SAVED)

    def add(self, arms: Indices, terms: Floats, segments: Indices | None = None) -> None:
        """Fold in (terms, n) values. Events whose segment is negative are in none."""
        cells = arms
        if segments is not None:
            self.grow(int(segments.max()) + 1)
            inside = segments >= 0
            cells, terms = (segments * self.counts.shape[1] + arms)[inside], terms[:, inside]
        np.minimum.at(self.lows.reshape(-1), cells, terms[0])
        np.maximum.at(self.highs.reshape(-1), cells, terms[0])
        self._merge(*self._moments(cells, terms))

    def grow(self, segments: int) -> None:
        if (added := segments - len(self.counts)) <= 0:
            return
        for name in self.SAVED:
            sums = getattr(self, name)
            empty = {"lows": MAX_REWARD, "highs": -MAX_REWARD}.get(name, 0.0)
            setattr(self, name, np.concatenate((sums, np.full((added, *sums.shape[1:]), empty))))

    def load(self, saved: dict[str, Any]) -> None:
        self.grow(len(saved["counts"]))
        super().load(saved)

    def carry_on(self, earlier: Self) -> None:
        self.grow(len(earlier.counts))
        super().carry_on(earlier)

    def _moments(self, cells: Indices, terms: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Give the counts, means, products and cubes of one block."""

        def summed(values: Floats | None) -> Floats:
            sums = np.bincount(cells, values, self.counts.size)
            return sums.reshape(self.counts.shape).astype(np.float64)

        counts, means = summed(None), np.empty(self.means.shape)
        centred = []
        for term, values in enumerate(terms):
            mean = summed(values) / np.maximum(counts, 1.0)
            means[..., term] = mean
            centred.append(values - mean.take(cells))
        products = np.empty(self.products.shape)
        for one, other in itertools.combinations_with_replacement(range(len(terms)), 2):
            products[..., one, other] = summed(centred[one] * centred[other])
            products[..., other, one] = products[..., one, other]
        return counts, means, products, summed(centred[0] * centred[0] * centred[0])

    def _merge(self, counts: Floats, means: Floats, products: Floats, cubes: Floats) -> None:
        share = counts / np.maximum(self.counts + counts, 1.0)
        harmonic = self.counts * share
        gaps = means - self.means
        gap, squares, earlier_squares = gaps[..., 0], products[..., 0, 0], self.products[..., 0, 0]
        self.cubes += cubes + gap**3 * harmonic * (1.0 - 2.0 * share)
        self.cubes += 3.0 * gap * ((1.0 - share) * squares - share * earlier_squares)
        self.products += products
        self.products += harmonic[..., None, None] * gaps[..., :, None] * gaps[..., None, :]
        self.means += share[..., None] * gaps
        self.counts += counts
