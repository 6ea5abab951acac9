"""What a study found: bias, error, width and coverage of each method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Floats
from .._base.limits import choice
from ._bandit import Bandit

COMPARING = frozenset(("comparison", "anytime_comparison"))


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
    median_radius: float = math.nan


@dataclass(frozen=True)
class Decisions:
    """Shares of runs. "Early" is at any look before the horizon, and so by the anytime rule.

    A finding is a verdict against the baseline or a winner, which equal arms should not get.
    """

    final_finding: float
    early_finding: float
    best_wins: float  # at the horizon
    best_ever_dropped: float  # from the contenders
    blocked: float  # at the horizon


class Study:
    """What `study` found. A target is an arm, "Q(1)", or a contrast, "Q(3) - Q(1)"."""

    def __init__(
        self, bandit: Bandit, methods: Sequence[str], results: Floats, decisions: Floats
    ) -> None:
        self._methods = list(methods)
        self._targets = targets_of(bandit)
        self._results = results  # (runs, methods, targets, 6): see _Job.run
        self._decisions = decisions  # (runs, 5): the fields of Decisions

    def rows(self) -> list[Performance]:
        """Every method on every target that it has."""
        return [
            self.row(method, target)
            for target, (arms, _) in self._targets.items()
            for method in self._methods
            if len(arms) == 2 or method not in COMPARING
        ]

    def decisions(self) -> Decisions | None:
        """What the reports decided, if one of the methods was a comparison."""
        compared = not COMPARING.isdisjoint(self._methods)
        return Decisions(*self._decisions.mean(axis=0).tolist()) if compared else None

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
            math.nan if np.isnan(radius).all() else float(np.nanmedian(radius)),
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
    means, last = bandit.values, len(bandit.values) - 1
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
