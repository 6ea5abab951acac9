"""Long experiments, simulated a stage of many events at a time, and the sums that they would give.

A stage has one vector of probabilities and one plug-in, and stages grow with the step. So the work
grows with the logarithm of the horizon. Thompson sampling does not know the horizon, and the race
hardly depends on it, so one simulation serves every horizon up to its length.

Only what a stage adds to the sums is worked out here. The intervals, the leader and the race are
the product's own, with an axis for the runs. tests/statistics holds the result to `Experiment`.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from .._accumulator import (
    Overlap,
    Pair,
    Pool,
    Side,
    comparison_rate,
    effective_count,
    overlap_of,
    weight,
)
from .._base.arrays import TINY, Floats, Mask
from .._decision import Standings, next_allocation
from .._design import Design, apply_floor
from .._intervals import Boundary, boundary_for, corrected_alpha, final_interval, quantile
from ._thompson import OPENING_PULLS, thompson

_GROWTH, _LATE_GROWTH, _LATE = 0.04, 0.1, 1_000_000
_BATCH = 50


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


class _Stage(NamedTuple):
    """What happened in a stage, by run and arm. Several stages have one more axis, in front."""

    propensities: Floats  # e
    inverses: Floats  # 1/e, or infinity while the arm has no reward
    pulls: Floats
    plug_ins: Floats  # m
    surprises: Floats  # Σ (Y - m)
    residuals: Floats  # Σ (Y - m)²

    def of_arms(self, *index: Any) -> Self:
        return type(self)(*(field[..., *index] for field in self))


class _Pairs(NamedTuple):
    """Stages of some arms, beside those of their baselines."""

    arm: _Stage
    baseline: _Stage
    lengths: Any  # of the stages

    @property
    def overlap(self) -> Floats:
        return overlap_of(self.arm.inverses, self.baseline.inverses)

    def anytime_terms(self) -> Floats:
        """Give what each stage adds to Σg, to the centre times Σg, and to Σξ²."""
        overlap, sides = self.overlap, (self.arm, self.baseline)
        scores = [self.lengths * it.plug_ins + it.surprises / it.propensities for it in sides]
        squares = sum((overlap / it.propensities) ** 2 * it.residuals for it in sides)
        return np.array((overlap * self.lengths, overlap * (scores[0] - scores[1]), squares))


def _as_overlap(anytime_sums: Floats) -> Overlap:
    total, gain, squares = anytime_sums
    return Overlap(total, gain / (total + TINY), squares)


class Stages:
    """Many runs of one experiment under floored Thompson sampling."""

    def __init__(self, law: Law, design: Design, runs: int, rng: np.random.Generator) -> None:
        self._law, self._design, self._rng = law, design, rng
        self._seen = np.zeros((3, runs, len(law.chances)))  # pulls, Σ Y and Σ Y²
        self.ends: list[int] = []
        self._stages: list[_Stage] = []
        # By stage and run: the mean and the variance of all rewards up to the stage's end.
        self._pooled_means: list[Floats] = []
        self._pooled_variances: list[Floats] = []

    def extend(self, step: int) -> None:
        """Run on until at least this step."""
        size = len(self._law.chances)
        even = np.full(self._seen.shape[1:], 1.0 / size)
        if not self.ends:
            self._run_stage(OPENING_PULLS * size, even)
        while (start := self.ends[-1]) < step:
            length = max(_BATCH, round(start * (_GROWTH if start < _LATE else _LATE_GROWTH)))
            self._run_stage(length, self._vectors(start) if self._design.floor_decay else even)

    def power(self, design: Design) -> float:
        """Give the share of runs whose last arm wins at the horizon, which must end a stage."""
        last = self.ends.index(design.horizon)
        pairs = self._best_against_others(last + 1)
        sums = pairs.anytime_terms().sum(axis=1)
        proved = self._is_proved(design, sums, self._pooled_variances[last])
        best, others = self._final_sides(design, pairs)

        # The final interval is slow, and never narrower than the normal one.
        alpha = corrected_alpha(design)
        errors = np.sqrt(best[..., 1] + others[..., 1])
        may_be_ahead = best[..., 0] - others[..., 0] > quantile(1.0 - alpha) * errors
        wins = 0
        for run in np.flatnonzero((proved | may_be_ahead).all(axis=1)):
            pool, unproved = self._pool(last, int(run)), ~proved[run]
            sides = zip(best[run, unproved].tolist(), others[run, unproved].tolist(), strict=True)
            wins += all(_is_ahead(arm, baseline, pool, alpha) for arm, baseline in sides)
        return wins / len(best)

    def stops(self, design: Design) -> Floats:
        """Give the steps at which the anytime rule names the last arm, in runs where it does."""
        count = self.ends.index(design.horizon)
        if not count:
            return np.empty(0)
        sums = self._best_against_others(count).anytime_terms().cumsum(axis=1)
        ahead = self._is_proved(design, sums, np.array(self._pooled_variances[:count])).all(axis=2)
        first = ahead.argmax(axis=0)[ahead.any(axis=0)]
        return np.array([self.ends[stage] for stage in first], np.float64)

    def losing_pulls(self, horizon: int) -> float:
        stages = self._stages[: self.ends.index(horizon) + 1]
        return float(sum(stage.pulls[:, :-1].sum(axis=1).mean() for stage in stages))

    def _vectors(self, step: int) -> Floats:
        """Give each run's probabilities for the stage after this step."""
        shares = thompson(self._rng, self._seen, self._law.kind)
        return apply_floor(shares, step + 1, self._design.floor_decay)

    def _boundary(self, design: Design) -> Boundary:
        return boundary_for(design, tabulated=True)

    def _run_stage(self, length: int, vectors: Floats) -> None:
        law, rng, seen = self._law, self._rng, self._seen
        pulls = rng.multinomial(length, vectors / vectors.sum(axis=1, keepdims=True))
        counts = rng.multinomial(pulls, law.chances)
        within_bins = counts @ law.variances
        noise = rng.standard_normal(pulls.shape) * np.sqrt(within_bins)
        totals = (counts * law.means).sum(axis=2) + noise
        squares = (counts * law.means**2).sum(axis=2) + within_bins

        means = seen[1] / np.maximum(seen[0], 1.0)
        residuals = np.maximum(squares - means * (2.0 * totals - pulls * means), 0.0)
        inverses = np.where(seen[0] > 0, 1.0 / vectors, np.inf)
        surprises = totals - pulls * means
        self._stages.append(
            _Stage(vectors, inverses, pulls.astype(np.float64), means, surprises, residuals)
        )

        seen += pulls, totals, squares
        end = length + (self.ends[-1] if self.ends else 0)
        spread = (seen[2] - seen[1] ** 2 / np.maximum(seen[0], 1.0)).sum(axis=1)
        self.ends.append(end)
        self._pooled_means.append(seen[1].sum(axis=1) / end)
        self._pooled_variances.append(spread / end)

    def _best_against_others(self, count: int) -> _Pairs:
        """Give the first stages, by stage, run and other arm."""
        stages = _Stage._make(map(np.array, zip(*self._stages[:count], strict=True)))
        lengths = np.diff([0.0, *self.ends[:count]])[:, None, None]
        return _Pairs(stages.of_arms(slice(-1, None)), stages.of_arms(slice(-1)), lengths)

    def _is_proved(self, design: Design, anytime_sums: Floats, pooled: Floats) -> Mask:
        """Say for each pair whether its anytime interval puts the best arm ahead."""
        sums, alpha = _as_overlap(anytime_sums), corrected_alpha(design)
        return self._boundary(design).comparisons(sums, pooled[..., None], alpha).lower > 0.0

    def _final_sides(self, design: Design, pairs: _Pairs) -> list[Floats]:
        """Give the best arm's Q, V, Σw² and Σw⁴ by run and other arm, and then the other arms'."""
        overlap, lengths = pairs.overlap, pairs.lengths
        middles = lengths.cumsum(axis=0) - (lengths - 1.0) / 2.0
        rate = comparison_rate(middles, design, overlap)
        # What a stage's steps spend between them. It is exact for the constant rate.
        spent = np.minimum(lengths * rate / (1.0 + (lengths - 1.0) * rate / 2.0), 1.0)
        rates, overlaps = (each.reshape(len(lengths), -1).T for each in (spent, overlap / lengths))
        weights = weight(rates, overlaps, np.ones(len(rates))).T.reshape(overlap.shape)
        weights /= (weights * lengths).sum(axis=0) + TINY

        sides = []
        for side in (pairs.arm, pairs.baseline):
            carried = weights / side.propensities
            squares = carried * carried
            terms = (
                weights * lengths * side.plug_ins + carried * side.surprises,
                squares * side.residuals,
                squares * side.pulls,
                squares * squares * side.pulls,
            )
            sides.append(np.stack([each.sum(axis=0) for each in terms], axis=-1))
        return sides

    def _pool(self, stage: int, run: int) -> Pool | None:
        mean, variance = self._pooled_means[stage][run], self._pooled_variances[stage][run]
        if not variance > 0:
            return None
        return Pool(self._law.low, self._law.high, float(mean), float(variance), self.ends[stage])


class RaceStages(Stages):
    """Under the race. Its anytime intervals stay tuned to the horizon of the first design."""

    def __init__(self, law: Law, design: Design, runs: int, rng: np.random.Generator) -> None:
        super().__init__(law, design, runs, rng)
        self._tuned = super()._boundary(design)
        self._anytime_sums = np.zeros((3, runs, len(design.arms), len(design.arms)))

    def _boundary(self, design: Design) -> Boundary:
        return self._tuned

    def _run_stage(self, length: int, vectors: Floats) -> None:
        super()._run_stage(length, vectors)
        stage, every = self._stages[-1], slice(None)
        pairs = _Pairs(stage.of_arms(every, None), stage.of_arms(None, every), length)
        self._anytime_sums += pairs.anytime_terms() * ~np.eye(len(self._design.arms), dtype=bool)

    def _vectors(self, step: int) -> Floats:
        design, sums = self._design, _as_overlap(self._anytime_sums)
        pooled = self._pooled_variances[-1][:, None, None]
        lower = self._tuned.comparisons(sums, pooled, corrected_alpha(design)).lower
        standings = Standings(
            design,
            step,
            estimates=np.where(sums.total > 0.0, sums.centre, np.nan),
            least=np.where(np.isnan(lower), -np.inf, lower),
            eligible=np.ones(len(design.arms), np.bool_),
            unproved=np.zeros(len(design.arms), np.bool_),
        )
        return next_allocation(standings)


def _is_ahead(arm: list[float], baseline: list[float], pool: Pool | None, alpha: float) -> bool:
    sides = []
    for level, variance, squares, fourths in (arm, baseline):
        if not squares:
            return False
        sides.append(Side(level, variance, squares, effective_count(squares, fourths)))
    return (final_interval(Pair(sides[0], sides[1]), pool, alpha).lower or 0.0) > 0
