"""The public face of one experiment."""

import json
from collections.abc import Iterable
from typing import Any, Self, SupportsFloat

from ._accumulator import Buffer
from ._base.errors import InvalidDesign
from ._base.limits import Label
from ._base.text import quote
from ._design import AllocationRate, Design
from ._events import PerArm, check_columns
from ._intervals import (
    Comparison,
    Contrast,
    Estimate,
    Interval,
    arm_estimate,
    arm_sequence,
    contrast,
    contrast_sequence,
)
from ._report import Report, build_report, comparison


class Experiment:
    """Running estimates and intervals for the arms of a bandit experiment.

    By default this is the adaptively weighted AIPW estimator with the two-point allocation. Its
    state does not grow with the events, and it may be updated and read from several threads.

    Parameters
    ----------
    arms
        The labels, strings or integers.
    horizon
        The number of events (T), fixed before the experiment starts.
    name
        Shown in reports.
    floor_decay
        The α of the floor (1/K) t^-α that the bandit keeps under each arm's probability.
    level
        The confidence level of every interval.
    baseline
        The arm that the report compares the others with; the first by default.
    reward_bounds
        (low, high) if rewards have known limits. The anytime interval is then exact.
    estimator
        "aipw", "ipw", "weighted_average", "sample_mean" or "w_decorrelation".
    weights
        "two_point", "constant", "uniform", or your own allocation rate, called with the numbers
        (t, T, e). Two-point by default, where the estimator takes weights.
    prior_mean
        The plug-in mean of an arm with no reward yet. With None, an arm takes no weight until
        its first reward is in. The published method uses 0.
    interval
        "normal", "student", "wilson", or "auto": Wilson for 0/1 rewards and otherwise Student.
    ridge
        The tuning value of "w_decorrelation".
    goal
        "maximize" or "minimize": which way a reward is better.
    tolerance
        A loss for each event that you would accept. The leader wins once it can cost no more.

    Examples
    --------
    >>> experiment = Experiment(arms=["a", "b"], horizon=6)
    >>> for arm, reward in zip("ababab", [1.0, 4.0, 2.0, 6.0, 3.0, 5.0]):
    ...     experiment.update(arm, reward, {"a": 0.5, "b": 0.5})
    >>> experiment.done
    True
    >>> round(experiment.contrast("b", "a").estimate, 2)
    3.13

    References
    ----------
    Hadad, Hirshberg, Zhan, Wager and Athey (2021). Confidence intervals for policy evaluation in
    adaptive experiments. PNAS 118(15).
    """

    def __init__(
        self,
        arms: Iterable[Label],
        horizon: int,
        *,
        name: str = "experiment",
        floor_decay: float = 0.7,
        level: float = 0.95,
        baseline: Label | None = None,
        reward_bounds: tuple[float, float] | None = None,
        estimator: str = "aipw",
        weights: str | AllocationRate | None = None,
        prior_mean: float | None = None,
        interval: str = "auto",
        ridge: float | None = None,
        goal: str = "maximize",
        tolerance: float = 0.0,
    ) -> None:
        design = Design(
            arms,  # type: ignore[arg-type]
            horizon,
            name=name,
            floor_decay=floor_decay,
            level=level,
            baseline=baseline,
            reward_bounds=reward_bounds,
            estimator=estimator,
            weights=weights,
            prior_mean=prior_mean,
            interval=interval,
            ridge=ridge,
            goal=goal,
            tolerance=tolerance,
        )
        self._buffer = Buffer(design)

    @property
    def name(self) -> str:
        return self._buffer.design.name

    @property
    def arms(self) -> tuple[Label, ...]:
        return self._buffer.design.arms

    @property
    def horizon(self) -> int:
        return self._buffer.design.horizon

    @property
    def step(self) -> int:
        """The number of events taken in, up to the horizon."""
        return min(self._buffer.events, self.horizon)

    @property
    def done(self) -> bool:
        """Whether the horizon is reached. Later events are counted and change nothing."""
        return self.step == self.horizon

    def update(
        self,
        arm: Label,
        reward: SupportsFloat,
        propensities: PerArm | float,
        *,
        predictions: PerArm | None = None,
    ) -> None:
        """Take in the next event, in assignment order, or raise InvalidEvent and change nothing.

        `propensities` holds every arm's probability at this step: by label, by `p_<label>` or in
        arm order. With "weighted_average" and constant weights, the chosen arm's alone will do.
        `predictions` holds your own forecast of each arm's reward, made before it; give it always
        or never.
        """
        buffer = self._buffer
        row = buffer.checker.row(arm, reward, propensities)
        buffer.append(row if predictions is None else row + buffer.checker.predictions(predictions))

    def update_many(
        self, arms: Any, rewards: Any, propensities: Any, *, predictions: Any = None
    ) -> None:
        """Take in n events, all or none, from lists, arrays, or pandas or polars objects.

        `propensities` and `predictions` are (n, K) in arm order, or frames with a column named
        for each arm (`p_<arm>` also names a propensity). Chosen-arm propensities are (n,).
        """
        buffer = self._buffer
        buffer.extend(check_columns(buffer.checker, arms, rewards, propensities, predictions))

    def estimate(self, arm: Label) -> Estimate:
        """An arm's mean reward. The interval has its guarantee only once `done`."""
        position = self._buffer.design.position(arm)
        with self._buffer as state:
            return arm_estimate(state, position)

    def compare(self, arm: Label, baseline: Label | None = None) -> Comparison:
        """`arm` minus `baseline`, so that it holds while traffic drifts, with lift and verdict."""
        pair = self._pair(arm, self._buffer.design.baseline if baseline is None else baseline)
        with self._buffer as state:
            return comparison(state, *pair)

    def contrast(self, arm: Label, baseline: Label | None = None) -> Contrast:
        """The paper's `arm` minus `baseline`. It holds only once `done`, and without drift."""
        pair = self._pair(arm, self._buffer.design.baseline if baseline is None else baseline)
        with self._buffer as state:
            return contrast(state, *pair)

    def anytime(self, arm: Label, baseline: Label | None = None) -> Interval:
        """An interval for an arm, or for `arm` minus `baseline`, that holds at every look."""
        design = self._buffer.design
        alpha = 1.0 - design.level
        with self._buffer as state:
            if baseline is None:
                return arm_sequence(design, state.tally, design.position(arm), alpha)
            return contrast_sequence(design, state.tally, *self._pair(arm, baseline), alpha)

    def report(self) -> Report:
        """The decision, the comparisons, every arm, counts and warnings, as of one step."""
        with self._buffer as state:
            return build_report(state)

    def to_json(self) -> str:
        """The settings and the state, exactly, in a form that every later release opens."""
        return json.dumps(self._buffer.save(), allow_nan=False)

    @classmethod
    def from_json(cls, text: str | bytes, *, weights: AllocationRate | None = None) -> Self:
        """Open what `to_json` gave. Your own allocation rate is not saved: pass it again."""
        try:
            saved = json.loads(text)
        except (TypeError, ValueError, RecursionError) as error:
            raise InvalidDesign(f"a saved experiment is JSON, and this is not: {error}") from None
        experiment = cls.__new__(cls)
        experiment._buffer = Buffer.restore(saved, weights)
        return experiment

    def __getstate__(self) -> tuple[str, AllocationRate | None]:
        weights = self._buffer.design.weights
        return self.to_json(), weights if callable(weights) else None

    def __setstate__(self, saved: tuple[str, AllocationRate | None]) -> None:
        self._buffer = Buffer.restore(json.loads(saved[0]), saved[1])

    def __repr__(self) -> str:
        return f"<Experiment {quote(self.name)}, step {self.step:,} of {self.horizon:,}>"

    def _pair(self, arm: Label, baseline: Label | None) -> tuple[int, int]:
        pair = self._buffer.design.position(arm), self._buffer.design.position(baseline)
        if pair[0] == pair[1]:
            raise InvalidDesign(f"a contrast needs two different arms, not {quote(arm)} twice")
        return pair
