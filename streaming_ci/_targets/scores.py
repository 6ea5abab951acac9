"""The paper's general form: any unbiased score, with variance-stabilising weights."""

import copy
from typing import Any, Self

import numpy as np

from .._accumulator import RATES, Moments, Stick, Summary, effective_count
from .._base.arrays import Floats
from .._base.atomic import Writes, at_once
from .._base.errors import InvalidEvent
from .._base.limits import (
    MAX_REWARD,
    MIN_PROPENSITY,
    check_floor_decay,
    check_horizon,
    check_level,
    choice,
)
from .._design import AllocationRate, own_rates, probe_rate
from .._intervals import Estimate, single


class ScoreSums:
    """What every target in the general form shares: the weighted mean of one score."""

    def __init__(
        self,
        horizon: int,
        *,
        level: float = 0.95,
        weights: str | AllocationRate = "constant",
        floor_decay: float = 0.7,
        interval: str = "student",
    ) -> None:
        self._horizon = check_horizon(horizon)
        self._level = check_level(level)
        self._floor_decay = check_floor_decay(floor_decay)
        self._interval = choice("interval", interval, ("student", "normal"))
        if callable(weights):
            probe_rate(weights, self._horizon, 0.5)
        self._weights = weights if callable(weights) else choice("weights", weights, RATES)
        self._step = self._weighted = 0
        self._stick, self._moments = Stick(1), Moments(1)
        self._origin: float | None = None  # the first score that has a weight
        self._squares = self._fourths = 0.0  # of a = h γ

    @property
    def step(self) -> int:
        """The number of events taken in, up to the horizon."""
        return self._step

    @property
    def done(self) -> bool:
        """Whether the horizon is reached. Later events change nothing."""
        return self._step == self._horizon

    def estimate(self) -> Estimate:
        """The target's value. The interval has its guarantee only once `done`."""
        if self._origin is None:
            return Estimate()
        freedom = effective_count(self._squares, self._fourths)
        value = self._origin + self._moments.mean.item()
        summary = Summary(value, self._moments.variance(0), freedom, freedom, self._weighted >= 2)
        return single(summary, self._interval, self._level)

    def _fold(
        self, scores: Floats, precisions: Floats, representers: Floats, along: Writes = ()
    ) -> None:
        """Take in steps, all or none, and make the writes `along` with them.

        A precision is 1 / E[γ²], which plays the propensity's part; 0 skips the step.
        """
        count = min(len(scores), self._horizon - self._step)
        if not count:
            return
        scores, precisions = scores[:count], precisions[None, :count]
        rates = self._rates(precisions) * (precisions > 0)
        draft = self._copy()
        draft._add(scores, precisions, rates, representers[:count])
        at_once(((vars(self).update, vars(draft)), *along))

    def _copy(self) -> Self:
        draft = copy.copy(self)
        draft._stick = self._stick.copy()
        draft._moments = self._moments.copy()
        return draft

    def _add(self, scores: Floats, precisions: Floats, rates: Floats, representers: Floats) -> None:
        self._step += len(scores)
        weights = self._stick.break_off(rates, precisions)
        weighted = np.flatnonzero(weights)
        if not len(weighted):
            return
        if self._origin is None:
            self._origin = scores.item(weighted[0])
        self._moments.add(weights, scores[None] - self._origin)
        squares = (weights[0] * representers) ** 2
        self._weighted += int(np.count_nonzero(squares))
        self._squares += float(squares.sum())
        self._fourths += float(squares @ squares)

    def _rates(self, precisions: Floats) -> Floats:
        if callable(self._weights):
            return own_rates(self._weights, self._step + 1, self._horizon, precisions)
        if self._weights == "two_point" and (precisions > 1.0 + 1e-9).any():
            raise InvalidEvent(
                "the second moment is below 1, and two-point weights read 1/E[γ²] as a "
                "probability; use weights 'constant'"
            )
        steps = np.arange(self._step + 1, self._step + 1 + precisions.shape[1], dtype=np.float64)
        rate = RATES[self._weights]
        return rate(steps, self._horizon, np.minimum(precisions, 1.0), self._floor_decay)


class ScoreAccumulator(ScoreSums):
    """An estimate and interval from any unbiased score Γ = ψ(m) + γ (Y - m(W)).

    Parameters
    ----------
    horizon
        The number of events (T), fixed before the experiment starts.
    level
        The confidence level.
    weights
        "constant", "two_point" (only where E[γ²] ≥ 1), or your own allocation rate, called with
        (t, T, 1 / E[γ²]).
    floor_decay
        For two-point weights: E[γ²] grows no faster than t to this power.
    interval
        "student" or "normal".

    Examples
    --------
    >>> value = ScoreAccumulator(horizon=4)
    >>> value.update_many([1.0, 3.0, 2.0, 2.0], second_moments=[2.0, 2.0, 2.0, 2.0])
    >>> round(value.estimate().estimate, 6)
    2.0

    References
    ----------
    Hadad et al. (2021), the appendix on limit theorems for adaptively weighted unbiased scores.
    """

    def update(
        self, score: float, second_moment: float, *, representer: float | None = None
    ) -> None:
        """Take in a score and its E[γ²] given the past.

        `representer` is this step's γ. With it, Student's interval can see that few steps carry
        the weight, as they do for a rarely pulled arm.
        """
        representers = None if representer is None else [representer]
        self.update_many([score], [second_moment], representers=representers)

    def update_many(self, scores: Any, second_moments: Any, *, representers: Any = None) -> None:
        """Take in n steps, all or none."""
        scores = column("scores", scores)
        moments = column("second_moments", second_moments, len(scores))
        if not ((moments >= MIN_PROPENSITY) & (moments <= 1.0 / MIN_PROPENSITY)).all():
            raise InvalidEvent(
                f"second_moments must be positive, {MIN_PROPENSITY:g} to {1 / MIN_PROPENSITY:g}"
            )
        if representers is None:
            representers = np.sqrt(moments)
        self._fold(scores, 1.0 / moments, column("representers", representers, len(scores)))


def column(name: str, values: Any, length: int | None = None) -> Floats:
    """One finite number for each event."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.array(None)
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise InvalidEvent(f"{name} must hold one number for each event")
    if length not in (None, len(array)):
        raise InvalidEvent(f"{name} has length {len(array)}, but there are {length} events")
    array = array.astype(np.float64)
    if not (np.abs(array) <= MAX_REWARD).all():
        raise InvalidEvent(f"{name} must not be NaN, infinite or beyond ±{MAX_REWARD:g}")
    return array
