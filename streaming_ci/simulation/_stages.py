"""Long experiments, simulated a stage of many events at a time, and the sums that they would give.

A stage has one vector of probabilities and one plug-in, and stages grow with the step. So the work
grows with the logarithm of the horizon. The bandit does not know the horizon, so one simulation
serves every horizon up to its length. tests/statistics holds the result to `Experiment` itself.
"""

from typing import NamedTuple

import numpy as np

from .._accumulator import Pair, Pool, Side, comparison_rate, effective_count, weight
from .._base.arrays import TINY, Floats
from .._design import Design, apply_floor
from .._intervals import comparison_boundary, corrected_alpha, final_interval
from ._thompson import OPENING_PULLS, thompson

_GROWTH = 0.025
_BATCH = 50


class Law(NamedTuple):
    """Rewards as a few bins. The last arm is the best, and the others are alike."""

    chances: Floats  # (arms, bins)
    means: Floats  # (arms, bins)
    variances: Floats  # (bins,)
    low: float
    high: float
    kind: str  # as in `Bandit`


class Stages:
    def __init__(self, law: Law, floor_decay: float, runs: int, rng: np.random.Generator) -> None:
        self._law, self._floor_decay, self._rng = law, floor_decay, rng
        self._seen = np.zeros((3, runs, len(law.chances)))
        self.ends: list[int] = []
        # For each: propensities, pulls, plug-ins, Σ (Y - m), Σ (Y - m)², and whether m exists.
        self._stages: list[Floats] = []
        self._pools: list[Floats] = []  # by stage, then: the mean and the variance of all rewards

    def extend(self, step: int) -> None:
        """Run on until at least this step."""
        law, rng, seen = self._law, self._rng, self._seen
        size = len(law.chances)
        while (start := self.ends[-1] if self.ends else 0) < step:
            length, vectors = OPENING_PULLS * size, np.full(seen.shape[1:], 1.0 / size)
            if start:
                length = max(_BATCH, round(start * _GROWTH))
                vectors = apply_floor(thompson(rng, seen, law.kind), start + 1, self._floor_decay)
            pulls = rng.multinomial(length, vectors / vectors.sum(axis=1, keepdims=True))
            counts = rng.multinomial(pulls, law.chances)
            within = counts @ law.variances
            noise = rng.standard_normal(pulls.shape) * np.sqrt(within)
            totals = (counts * law.means).sum(axis=2) + noise
            squares = (counts * law.means**2).sum(axis=2) + within
            means = seen[1] / np.maximum(seen[0], 1.0)
            residuals = np.maximum(squares - means * (2.0 * totals - pulls * means), 0.0)
            parts = vectors, pulls, means, totals - pulls * means, residuals, seen[0] > 0
            self._stages.append(np.array(parts))
            seen += pulls, totals, squares
            self.ends.append(start + length)
            spread = (seen[2] - seen[1] ** 2 / np.maximum(seen[0], 1.0)).sum(axis=1)
            self._pools.append(np.array((seen[1].sum(axis=1), spread)) / self.ends[-1])

    def power(self, design: Design) -> float:
        """The share of runs whose last arm wins at the horizon, which must end a stage."""
        count = self.ends.index(design.horizon) + 1
        sides, overlap, lengths = self._sides(count)
        middles = np.array(self.ends[:count])[:, None, None] - (lengths - 1.0) / 2.0
        rate = comparison_rate(middles, design, overlap)
        # What a stage's steps spend between them. It is exact for the constant rate.
        shares = np.minimum(lengths * rate / (1.0 + (lengths - 1.0) * rate / 2.0), 1.0)
        by_row = [each.reshape(count, -1).T for each in (shares, overlap / lengths)]
        weights = weight(by_row[0], by_row[1], np.ones(overlap[0].size)).T.reshape(overlap.shape)
        weights /= (weights * lengths).sum(axis=0) + TINY
        sums = []
        for propensities, pulls, means, surprises, residuals, _ in sides:
            carried = weights / propensities
            level = (weights * lengths * means + carried * surprises).sum(axis=0)
            squares = carried * carried
            terms = squares * residuals, squares * pulls, squares * squares * pulls
            sums.append(np.stack([level, *(each.sum(axis=0) for each in terms)], -1).tolist())
        law, alpha, wins = self._law, corrected_alpha(design), 0
        for best, others, mean, spread in zip(*sums, *self._pools[count - 1], strict=True):
            pool = Pool(law.low, law.high, mean, spread, design.horizon) if spread > 0 else None
            pairs = zip(best, others, strict=True)
            wins += all(_is_ahead(own, other, pool, alpha) for own, other in pairs)
        return wins / len(sums[0])

    def stops(self, design: Design) -> Floats:
        """The steps at which the anytime rule names the last arm, in the runs where it does."""
        count = self.ends.index(design.horizon)
        if not count:
            return np.empty(0)
        sides, overlap, lengths = self._sides(count)
        own, other = (lengths * m + surprises / e for e, _, m, surprises, *_ in sides)
        gain, total = (overlap * (own - other)).cumsum(axis=0), (overlap * lengths).cumsum(axis=0)
        squares = np.cumsum(sum((overlap / side[0]) ** 2 * side[4] for side in sides), axis=0)
        spent, scale = squares, 1.0
        if design.reward_bounds is None:
            pooled = np.array(self._pools[:count])[:, 1, :, None]
            spent, scale = total, np.sqrt(np.maximum(squares / (total + TINY), pooled))
        grid = np.r_[0.0, np.geomspace(1e-6, 1.0, 200) * spent.max()]
        bounds = [comparison_boundary(design, each, corrected_alpha(design)) for each in grid]
        ahead = (gain > scale * np.interp(spent, grid, bounds)).all(axis=2)
        first = ahead.argmax(axis=0)[ahead.any(axis=0)]
        return np.array([self.ends[stage] for stage in first], np.float64)

    def losing_pulls(self, horizon: int) -> float:
        stages = self._stages[: self.ends.index(horizon) + 1]
        return float(sum(stage[1, :, :-1].sum(axis=1).mean() for stage in stages))

    def _sides(self, count: int) -> tuple[tuple[Floats, Floats], Floats, Floats]:
        """The best arm's parts and the others', their overlap, and the stages' lengths."""
        parts = np.stack(self._stages[:count], axis=1)
        own, other = parts[..., -1:], parts[..., :-1]
        overlap = own[5] * other[5] / (1.0 / own[0] + 1.0 / other[0])
        return (own, other), overlap, np.diff([0.0, *self.ends[:count]])[:, None, None]


def _is_ahead(own: list[float], other: list[float], pool: Pool | None, alpha: float) -> bool:
    if not (own[2] and other[2]):
        return False
    arm, baseline = (
        Side(q, v, m, effective_count(m, fourths)) for q, v, m, fourths in (own, other)
    )
    return (final_interval(Pair(arm, baseline), pool, alpha).lower or 0.0) > 0
