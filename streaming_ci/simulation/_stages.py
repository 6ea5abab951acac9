"""Long experiments, simulated a stage of many events at a time, and the sums that they would give.

A stage has one vector of probabilities and one plug-in, and stages grow with the step. So the work
grows with the logarithm of the horizon. Thompson sampling does not know the horizon, and the race
hardly depends on it, so one simulation serves every horizon up to its length. tests/statistics
holds the result to `Experiment` itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._accumulator import Pair, Pool, Side, comparison_rate, effective_count, weight
from .._base.arrays import TINY, Floats
from .._design import Design, apply_floor, over_floor
from .._intervals import comparison_boundary, corrected_alpha, final_interval, quantile
from .._report import way_out, weights_from
from ._thompson import OPENING_PULLS, thompson

_GROWTH, _LATE_GROWTH, _LATE = 0.04, 0.1, 1_000_000
_BATCH = 50


# From Σg, Σξ² and the variance of all rewards to the anytime radius times Σg.
_Margin = Callable[[Floats, Floats, Floats], Floats]


class Law(NamedTuple):
    """Rewards as a few bins. The last arm is the best, and the others are alike."""

    chances: Floats  # (arms, bins)
    means: Floats  # (arms, bins)
    variances: Floats  # (bins,)
    low: float
    high: float
    kind: str  # as in `Bandit`

    @property
    def variance(self) -> float:
        """Of the best arm's rewards."""
        chances, means = self.chances[-1], self.means[-1]
        return float(chances @ (self.variances + (means - chances @ means) ** 2))


class Stages:
    """Under floored Thompson sampling."""

    def __init__(self, law: Law, design: Design, runs: int, rng: np.random.Generator) -> None:
        self._law, self._design, self._rng = law, design, rng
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
                length = max(_BATCH, round(start * (_GROWTH if start < _LATE else _LATE_GROWTH)))
                vectors = self._vectors(start + 1) if self._design.floor_decay else vectors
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
        gain, total, squares = _anytime_terms(sides, overlap, lengths).sum(axis=1)
        proved = gain > self._margin(design)(total, squares, self._pools[count - 1][1, :, None])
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
            sums.append(np.stack([level, *(each.sum(axis=0) for each in terms)], -1))
        law, alpha, (best, others) = self._law, corrected_alpha(design), sums
        # The final interval is slow, and never narrower than the normal one.
        errors = np.sqrt(best[..., 1] + others[..., 1])
        may_be = best[..., 0] - others[..., 0] > quantile(1.0 - alpha) * errors
        wins = 0
        for run in np.flatnonzero((proved | may_be).all(axis=1)):
            mean, spread = self._pools[count - 1][:, run].tolist()
            pool = Pool(law.low, law.high, mean, spread, design.horizon) if spread > 0 else None
            pairs = zip(*(each[run, ~proved[run]].tolist() for each in sums), strict=True)
            wins += all(_is_ahead(own, other, pool, alpha) for own, other in pairs)
        return wins / len(best)

    def stops(self, design: Design) -> Floats:
        """The steps at which the anytime rule names the last arm, in the runs where it does."""
        count = self.ends.index(design.horizon)
        if not count:
            return np.empty(0)
        gain, total, squares = _anytime_terms(*self._sides(count)).cumsum(axis=1)
        pooled = np.array(self._pools[:count])[:, 1, :, None]
        ahead = (gain > self._margin(design)(total, squares, pooled)).all(axis=2)
        first = ahead.argmax(axis=0)[ahead.any(axis=0)]
        return np.array([self.ends[stage] for stage in first], np.float64)

    def losing_pulls(self, horizon: int) -> float:
        stages = self._stages[: self.ends.index(horizon) + 1]
        return float(sum(stage[1, :, :-1].sum(axis=1).mean() for stage in stages))

    def _vectors(self, step: int) -> Floats:
        shares = thompson(self._rng, self._seen, self._law.kind)
        return apply_floor(shares, step, self._design.floor_decay)

    def _margin(self, design: Design) -> _Margin:
        return _anytime_margin(design)

    def _sides(self, count: int) -> tuple[tuple[Floats, Floats], Floats, Floats]:
        """The best arm's parts and the others', their overlap, and the stages' lengths."""
        parts = np.stack(self._stages[:count], axis=1)
        own, other = parts[..., -1:], parts[..., :-1]
        lengths = np.diff([0.0, *self.ends[:count]])[:, None, None]
        return (own, other), _overlap(own, other), lengths


class RaceStages(Stages):
    """Under the race. Its anytime intervals stay tuned to the horizon of the first design."""

    def __init__(self, law: Law, design: Design, runs: int, rng: np.random.Generator) -> None:
        super().__init__(law, design, runs, rng)
        self._tuned_margin = _anytime_margin(design)
        self._sums = np.zeros((3, runs, len(design.arms), len(design.arms)))

    def _vectors(self, step: int) -> Floats:
        last, is_self = self._stages[-1], np.eye(len(self._design.arms), dtype=np.bool_)
        sides = last[..., :, None], last[..., None, :]
        self._sums += _anytime_terms(sides, _overlap(*sides), last[1, 0].sum())
        gain, total, squares = self._sums
        margin = self._tuned_margin(total, squares, self._pools[-1][1, :, None, None])
        known = (total > 0.0) & ~is_self
        least = np.where(known, (gain - margin) / (total + TINY), -np.inf)
        is_leader = is_self[np.where(known, gain / (total + TINY), np.inf).min(axis=2).argmax(1)]
        weights = weights_from(way_out(least, is_leader, 0.0), is_leader)
        return over_floor(weights, step, self._design.floor_decay)

    def _margin(self, design: Design) -> _Margin:
        return self._tuned_margin


def _overlap(own: Floats, other: Floats) -> Floats:
    overlap: Floats = own[5] * other[5] / (1.0 / own[0] + 1.0 / other[0])
    return overlap


def _anytime_terms(sides: tuple[Floats, Floats], overlap: Floats, lengths: Floats) -> Floats:
    """What a stage adds to the centre times Σg, to Σg and to Σξ²."""
    own, other = (lengths * m + surprises / e for e, _, m, surprises, *_ in sides)
    squares = sum((overlap / side[0]) ** 2 * side[4] for side in sides)
    return np.array((overlap * (own - other), overlap * lengths, squares))


def _anytime_margin(design: Design) -> _Margin:
    grid = np.r_[0.0, np.geomspace(1e-3, 10.0 * design.horizon, 120)]
    bounds = [comparison_boundary(design, each, corrected_alpha(design)) for each in grid]

    def margin(total: Floats, squares: Floats, pooled: Floats) -> Floats:
        if design.reward_bounds is not None:
            return np.interp(squares, grid, bounds)
        deviation: Floats = np.sqrt(np.maximum(squares / (total + TINY), pooled))
        return deviation * np.interp(total, grid, bounds)

    return margin


def _is_ahead(own: list[float], other: list[float], pool: Pool | None, alpha: float) -> bool:
    if not (own[2] and other[2]):
        return False
    arm, baseline = (
        Side(q, v, m, effective_count(m, fourths)) for q, v, m, fourths in (own, other)
    )
    return (final_interval(Pair(arm, baseline), pool, alpha).lower or 0.0) > 0
