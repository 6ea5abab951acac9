"""What a study found: bias, error, width and coverage of each method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Floats
from .._base.limits import choice
from ._bandit import Bandit


@dataclass(frozen=True)
class Performance:
    """One method on one target. Each `_error` is a Monte Carlo standard error.

    A run without an interval counts against `coverage`. `present` is the share of looks that had
    an interval, and `ever_missed` the share of runs in which one of them missed the truth.
    """

    method: str
    target: str
    bias: float
    bias_error: float
    rmse: float
    rmse_error: float
    radius: float
    radius_error: float
    coverage: float
    coverage_error: float
    present: float
    ever_missed: float


class Study:
    """What `study` found. A target is an arm, "Q(1)", or a contrast, "Q(3) - Q(1)"."""

    def __init__(self, bandit: Bandit, methods: Sequence[str], results: Floats) -> None:
        self._methods = list(methods)
        self._targets = targets_of(bandit)
        self._results = results  # (runs, methods, targets, 6): see _Job.run

    def rows(self) -> list[Performance]:
        """Every method on every target."""
        return [self.row(method, target) for target in self._targets for method in self._methods]

    def row(self, method: str, target: str) -> Performance:
        error, _, radius, covered, present, missed = self._columns(method, target)
        squared, squared_error = _mean(error**2)
        rmse = math.sqrt(squared)
        return Performance(
            method,
            target,
            *_mean(error),
            rmse,
            squared_error / (2.0 * rmse) if rmse else 0.0,
            *_mean(radius),
            *_mean(covered),
            float(present.mean()),
            float(missed.mean()),
        )

    def errors(self, method: str, target: str, *, studentised: bool = False) -> Floats:
        """Each run's estimate minus the truth, or that over its standard error. NaN if absent."""
        error, stderr = self._columns(method, target)[:2]
        errors: Floats = error / np.where(stderr > 0, stderr, np.nan) if studentised else error
        return errors

    def _columns(self, method: str, target: str) -> Floats:
        row = self._methods.index(choice("method", method, self._methods))
        column = list(self._targets).index(choice("target", target, self._targets))
        return self._results[:, row, column].T


def targets_of(bandit: Bandit) -> dict[str, tuple[tuple[int, ...], float]]:
    """Each arm, and the last arm minus each other one: the arms and the true value."""
    means, last = bandit.means, len(bandit.means) - 1
    targets: dict[str, tuple[tuple[int, ...], float]] = {
        f"Q({last + 1}) - Q({arm + 1})": ((last, arm), means[last] - means[arm])
        for arm in range(last)
    }
    return targets | {f"Q({arm + 1})": ((arm,), mean) for arm, mean in enumerate(means)}


def _mean(values: Floats) -> tuple[float, float]:
    """The mean of what is present, and its standard error."""
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return math.nan, math.nan
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))
