"""Running many simulated experiments through `Experiment` itself."""

import math
import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Floats
from .._base.errors import InvalidDesign
from .._base.limits import check_horizon, choice, whole_number
from .._design import Design
from .._experiment import Experiment
from .._report import Report
from ._bandit import Bandit
from ._results import COMPARING, Study, targets_of

# Runs that share a random stream. Fixed, so that results do not depend on the number of cores.
_RUNS_PER_JOB = 125

METHODS: dict[str, dict[str, Any]] = {
    "two_point": {"weights": "two_point"},
    "constant": {"weights": "constant"},
    "uniform": {"weights": "uniform"},
    "weighted_average": {"estimator": "weighted_average", "weights": "constant"},
    "ipw": {"estimator": "ipw", "weights": "uniform"},
    "sample_mean": {"estimator": "sample_mean"},
    "w_decorrelation": {"estimator": "w_decorrelation"},
    "anytime_bounded": {"estimator": "sample_mean"},
    "anytime_asymptotic": {"estimator": "sample_mean"},
    "contextual": {"contextual": True},
    "anytime_contextual": {"contextual": True},
    "comparison": {},
    "anytime_comparison": {},
}


def study(
    bandit: Bandit,
    horizon: int,
    *,
    runs: int = 1000,
    methods: Sequence[str] | None = None,
    level: float = 0.9,
    prior_mean: float | None = None,
    interval: str = "auto",
    ridge: float | None = None,
    looks: int = 1,
    seed: int = 0,
    processes: int | None = None,
    progress: Callable[[int], None] | None = None,
) -> Study:
    """Simulate `runs` experiments and analyse each with every method.

    `looks` spreads that many readings evenly up to the horizon. `ridge` defaults to the pulls of
    an arm at the floor over log T. `processes` defaults to every core, so call this from under
    `if __name__ == "__main__"`. `progress` gets the number of runs finished so far.

    >>> found = study(Bandit.named("low_signal"), 200, runs=50, methods=["two_point"], processes=1)
    >>> [row.target for row in found.rows()]
    ['Q(3) - Q(1)', 'Q(3) - Q(2)', 'Q(1)', 'Q(2)', 'Q(3)']
    """
    horizon = check_horizon(horizon)
    whole_number("runs", runs, 2, 10**8)
    whole_number("looks", looks, 1, horizon)
    whole_number("seed", seed, 0, 2**63)
    if methods is None:
        methods = [name for name in METHODS if name != "anytime_bounded" or bandit.reward_bounds]
        methods = [name for name in methods if "contextual" not in name or bandit.is_contextual]
    shared: dict[str, Any] = {
        "level": level,
        "prior_mean": prior_mean,
        "interval": interval,
        "ridge": ridge,
    }
    settings = {name: _settings(bandit, horizon, name, **shared) for name in methods}
    jobs = [
        _Job(bandit, horizon, min(_RUNS_PER_JOB, runs - start), settings, looks, (seed, start))
        for start in range(0, runs, _RUNS_PER_JOB)
    ]
    if processes is None:
        processes = os.cpu_count() or 1
    results: list[tuple[Floats, Floats]] = []
    for result in _run_all(jobs, min(whole_number("processes", processes, 1, 1024), len(jobs))):
        results.append(result)
        if progress is not None:
            progress(sum(len(each) for each, _ in results))
    return Study(bandit, list(settings), *map(np.concatenate, zip(*results, strict=True)))


@dataclass(frozen=True)
class _Job:
    bandit: Bandit
    horizon: int
    runs: int
    settings: dict[str, dict[str, Any]]
    looks: int
    seed: tuple[int, int]

    def run(self) -> tuple[Floats, Floats]:
        """For each run, method and target: error, stderr, radius and covered at the horizon,
        then the share of looks with an interval and whether one ever missed. And for each
        run, what it decided."""
        targets = list(targets_of(self.bandit).values())
        truths = np.array([truth for _, truth in targets])
        # Both readings of a comparison come from one experiment.
        owners = ["compared" if method in COMPARING else method for method in self.settings]
        designs = dict(zip(owners, self.settings.values(), strict=True))
        experiments = [
            {owner: Experiment(**settings) for owner, settings in designs.items()}
            for _ in range(self.runs)
        ]
        decisions = np.zeros((self.runs, 5))
        present, missed = np.zeros((2, self.runs, len(self.settings), len(targets)))
        for _ in self._feed(experiments):
            readings = [
                [
                    [_read(run[owner], method, arms) for arms, _ in targets]
                    for owner, method in zip(owners, self.settings, strict=True)
                ]
                for run in experiments
            ]
            estimate, stderr, lower, upper = np.moveaxis(np.array(readings, np.float64), -1, 0)
            present += ~np.isnan(lower)
            missed[(lower > truths) | (upper < truths)] = 1.0
            if "compared" in designs:
                now = [self._decided(run["compared"].report()) for run in experiments]
                decisions = np.maximum(decisions, now)
        covered = (lower <= truths) & (truths <= upper)
        final = estimate - truths, stderr, (upper - lower) / 2.0, covered
        return np.stack((*final, present / self.looks, missed), axis=-1), decisions

    def _decided(self, report: Report) -> list[bool]:
        decision, final, means = report.decision, report.status == "final", self.bandit.values
        assert decision is not None
        best = {str(arm) for arm, mean in enumerate(means) if mean == max(means)}
        verdicts = {row.verdict for row in report.comparisons}
        found = decision.winner is not None or verdicts != {"undecided"}
        dropped, blocked = best.isdisjoint(decision.contenders), bool(decision.blocked_by)
        won = decision.winner in best
        return [final and found, not final and found, final and won, dropped, final and blocked]

    def _feed(self, experiments: list[dict[str, Experiment]]) -> Iterator[None]:
        """Run the bandits into their experiments, pausing at each look."""
        look, step = 1, 0
        for log in self.bandit.simulate(self.horizon, runs=self.runs, seed=self.seed):
            start, length = 0, log.arms.shape[1]
            while start < length:
                due = look * self.horizon // self.looks
                end = min(start + due - step, length)
                for run, *events in zip(experiments, *log, strict=True):
                    for experiment in run.values():
                        experiment.update_many(*(column[start:end] for column in events))
                step, start = step + end - start, end
                if step == due:
                    look += 1
                    yield


def _run_all(jobs: list[_Job], processes: int) -> Iterator[tuple[Floats, Floats]]:
    if processes == 1:
        yield from map(_Job.run, jobs)
        return
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(_Job.run, jobs)


def _settings(
    bandit: Bandit, horizon: int, method: str, *, ridge: float | None, **shared: Any
) -> dict[str, Any]:
    size, decay = len(bandit.values), 0.7 if bandit.floor_decay is None else bandit.floor_decay
    settings = shared | METHODS[choice("method", method, METHODS)]
    settings |= {"arms": range(size), "horizon": horizon, "floor_decay": decay}
    if "estimator" in settings:
        settings["prior_mean"] = None
    if settings["interval"] == "wilson" and method in ("ipw", "w_decorrelation"):
        settings["interval"] = "student"
    if method == "w_decorrelation":
        floor_pulls = horizon ** (1.0 - decay) / (1.0 - decay) / size
        settings["ridge"] = floor_pulls / math.log(horizon + 1) if ridge is None else ridge
    if method == "anytime_bounded" and bandit.reward_bounds is None:
        raise InvalidDesign(f"{bandit.rewards} rewards have no bounds for anytime_bounded")
    if method in COMPARING and bandit.is_contextual:
        settings["contextual"] = True
    if method in ("anytime_bounded", "anytime_contextual", *COMPARING):
        settings["reward_bounds"] = bandit.reward_bounds
    Design(**settings)  # refuse a bad setting here, not in another process
    return settings


def _read(experiment: Experiment, method: str, arms: tuple[int, ...]) -> list[float | None]:
    if method in COMPARING:
        if len(arms) == 1:
            return [None] * 4
        found = experiment.compare(*arms)
        if method == "comparison":
            return [found.estimate, found.stderr, found.lower, found.upper]
        return [found.estimate, found.stderr, found.anytime_lower, found.anytime_upper]
    result = experiment.estimate(*arms) if len(arms) == 1 else experiment.contrast(*arms)
    ends = experiment.anytime(*arms) if method.startswith("anytime") else result
    return [result.estimate, result.stderr, ends.lower, ends.upper]
