"""The average derivative of the reward in a continuous dose."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arrays import Floats
from .._base.errors import InvalidDesign, InvalidEvent
from .._base.limits import MIN_PROPENSITY, number
from .._base.text import quote
from .scores import ScoreSums, column

Density = Callable[[Floats], Floats]


class AverageDerivative(ScoreSums):
    """How the mean reward responds to a slightly larger dose: ∫ m'(w) f(w) dw.

    The plug-in is the least-squares line through earlier events, so the first ten take no weight.

    Parameters
    ----------
    horizon
        The number of events (T), fixed before the experiment starts.
    target
        The smooth density f of the doses that you ask about, as a function of an array.
    support
        (low, high), outside which f is zero or negligible.
    **settings
        Those of `ScoreAccumulator`.

    Examples
    --------
    >>> from scipy.stats import norm
    >>> slope = AverageDerivative(horizon=50, target=norm(0, 1).pdf, support=(-6, 6))
    >>> doses = np.random.default_rng(0).normal(0, 2, 50)
    >>> slope.update_many(doses, 3 * doses + 1, density=norm(0, 2).pdf)
    >>> round(slope.estimate().estimate, 6)
    3.0
    """

    _WARM_UP = 10

    def __init__(
        self, horizon: int, *, target: Density, support: tuple[float, float], **settings: Any
    ) -> None:
        super().__init__(horizon, **settings)
        self._low, self._high = low, high = tuple(number("support", end) for end in support)
        if not low < high:
            raise InvalidDesign(f"support must have low below high, not {quote(support)}")
        self._target = target
        nodes, widths = np.polynomial.legendre.leggauss(200)
        self._nodes = low + (nodes + 1.0) * (high - low) / 2.0
        self._widths = widths * (high - low) / 2.0
        values = target(self._nodes)
        mass = float(self._widths @ values)
        if not abs(mass - 1.0) <= 1e-3:
            raise InvalidDesign(f"target must integrate to 1 over the support, not {mass:.4g}")
        # The score is unbiased by integration by parts, which needs the ends to vanish.
        if max(target(np.array([low, high]))) > 1e-3 * max(values):
            raise InvalidDesign("target must fall to zero at both ends of the support")
        self._slope_squares = self._target_slope(self._nodes) ** 2
        self._line = _RunningLine()

    def update(self, dose: float, reward: float, density: Density) -> None:
        """Take in the next event. `density` is the one that its dose was drawn from."""
        self.update_many([dose], [reward], density)

    def update_many(self, doses: Any, rewards: Any, density: Density) -> None:
        """Take in n events whose doses were all drawn from `density`, all or none."""
        doses = column("doses", doses)
        rewards = column("rewards", rewards, len(doses))
        if not len(doses):
            return
        at_doses = column("density(doses)", density(doses), len(doses))
        at_nodes = column("density(support)", density(self._nodes), len(self._nodes))
        if at_doses.min() < MIN_PROPENSITY or at_nodes[self._slope_squares > 0].min() <= 0:
            raise InvalidEvent("density must be positive at each dose and wherever the target is")
        second_moment = self._widths @ (self._slope_squares / np.maximum(at_nodes, 1e-200))
        representers = -self._target_slope(doses) / at_doses

        line = copy.copy(self._line)
        earlier, slopes, residuals = line.fold(doses, rewards)
        scores = column("scores", slopes + representers * residuals)
        precisions = (earlier >= self._WARM_UP) / second_moment
        self._fold(scores, precisions, representers, along=((setattr, self, "_line", line),))

    def _target_slope(self, doses: Floats) -> Floats:
        step = 1e-6 * (self._high - self._low)
        rise = self._target(doses + step) - self._target(doses - step)
        return np.where((doses > self._low) & (doses < self._high), rise / (2.0 * step), 0.0)


class _RunningLine:
    """Least squares of reward on dose, both measured from the first event."""

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None
        self._sums = np.zeros((5, 1))

    def fold(self, doses: Floats, rewards: Floats) -> tuple[Floats, Floats, Floats]:
        """For each event: how many came before, their line's slope, and the reward's residual."""
        self._first = self._first or (doses.item(0), rewards.item(0))
        x, y = doses - self._first[0], rewards - self._first[1]
        sums = np.hstack((self._sums, [np.ones_like(x), x, y, x * x, x * y])).cumsum(axis=1)
        self._sums = sums[:, -1:].copy()
        mean_x, mean_y, mean_xx, mean_xy = sums[1:, :-1] / np.maximum(sums[0, :-1], 1.0)
        spread = mean_xx - mean_x**2
        slopes = (mean_xy - mean_x * mean_y) / np.where(spread > 0, spread, np.inf)
        return sums[0, :-1], slopes, y - mean_y - slopes * (x - mean_x)
