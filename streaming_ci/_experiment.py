"""The public face of one experiment."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from ._base.errors import InvalidDesign
from ._base.limits import Label, flag
from ._base.stored import parse_saved
from ._base.text import quote
from ._base.times import Duration
from ._decision import next_allocation, standings_of
from ._design import AllocationRate, Design
from ._events import Choices, Covariates, GivenReward, PerArm, check_columns, with_context
from ._evidence import Evidence
from ._intervals import Comparison, Contrast, Estimate, Interval
from ._report import Report, build_report, comparison
from ._state import Buffer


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
        The α of the floor (1/K) t^-α that the bandit keeps under each arm's probability. It is
        0.7 by default, and 0 with a `split`.
    level
        The confidence level of every interval.
    baseline
        The arm that the report compares the others with; the first by default.
    reward_bounds
        (low, high) if rewards have known limits. The anytime interval is then exact.
    estimator
        "aipw", "ipw", "weighted_average", "sample_mean" or "w_decorrelation". Left out, it is
        "aipw", but under one fixed `split` the estimates are the plain ones of an A/B test.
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
    metrics
        Several rewards for each event: a mapping from each name to its settings, such as `goal`,
        `cap` and `guardrail`. A reward is then a mapping from those names to numbers. One with
        `ratio=["revenue", "orders"]` is worked out from those two, and takes no number.
    primary
        The metric that picks the winner. `goal`, `tolerance` and `reward_bounds` speak of it.
    contextual
        Whether the probabilities depend on the unit, as when a policy is personalised. Left out,
        it is taken that they do not, and a log that looks as if they do gets a warning.
    policies
        Names of other policies to evaluate. Each event then says what each would have chosen.
    segments
        Whether to compare the arms within each `segment` too.
    split
        The probabilities of the events that have none, as in an A/B test: "even", or a weight for
        each arm. For a ramp, a list of {"from": time, "weights": ...}, which needs a join's times.
    covariates
        Names of up to 8 numbers that are known before the arm is drawn, such as past spending.
        Each metric is adjusted for them, which narrows its intervals as CUPED does.
    min_duration
        The time that the events must span before there is a winner: seconds, a timedelta or "7d".
        An event that is given to `update` is from now. A join takes each event's own time.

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
        floor_decay: float | None = None,
        level: float = 0.95,
        baseline: Label | None = None,
        reward_bounds: tuple[float, float] | None = None,
        estimator: str | None = None,
        weights: str | AllocationRate | None = None,
        prior_mean: float | None = None,
        interval: str = "auto",
        ridge: float | None = None,
        goal: str = "maximize",
        tolerance: float = 0.0,
        metrics: Mapping[str, Mapping[str, Any]] | None = None,
        primary: str | None = None,
        contextual: bool | None = None,
        policies: Sequence[str] = (),
        segments: bool = False,
        split: str | Mapping[Any, float] | Sequence[Mapping[str, Any]] | None = None,
        covariates: Sequence[str] = (),
        min_duration: Duration | None = None,
    ) -> None:
        design = Design(
            arms,  # type: ignore[arg-type]
            horizon,
            name=name,
            floor_decay=floor_decay,  # type: ignore[arg-type]
            level=level,
            baseline=baseline,
            reward_bounds=reward_bounds,
            estimator=estimator,  # type: ignore[arg-type]
            weights=weights,
            prior_mean=prior_mean,
            interval=interval,
            ridge=ridge,
            goal=goal,
            tolerance=tolerance,
            metrics=metrics,  # type: ignore[arg-type]
            primary=primary,
            contextual=contextual,
            policies=policies,  # type: ignore[arg-type]
            segments=segments,
            split=split,  # type: ignore[arg-type]
            covariates=covariates,  # type: ignore[arg-type]
            min_duration=min_duration,  # type: ignore[arg-type]
        )
        self._start(Evidence(Buffer(design)))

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
    def contextual(self) -> bool | None:
        """If it was left out, it may be set to False at any time."""
        return self._buffer.design.contextual

    @contextual.setter
    def contextual(self, value: bool) -> None:
        if flag("contextual", value) != bool(self.contextual):
            raise InvalidDesign(
                "contextual decides how events are weighted; start a new experiment"
            )
        self._buffer.declare_plain()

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
        reward: GivenReward,
        propensities: PerArm | float | None = None,
        *,
        predictions: PerArm | None = None,
        policies: Choices | None = None,
        segment: Label | None = None,
        covariates: Covariates | None = None,
    ) -> None:
        """Take in the next event, in assignment order, or raise InvalidEvent and change nothing.

        `propensities` holds every arm's probability at this step: by label, by `p_<label>` or in
        arm order. An arm that a mapping leaves out has 0. The chosen arm's alone will do if
        `contextual`, or with "weighted_average" and constant weights. With a `split` they may be
        left out. `predictions` holds your own forecast of each arm's reward, made before it; give
        it always or never. `policies` holds the arm that each named policy would choose for this
        unit, or its probabilities. A covariate that is left out, None or NaN counts as its mean.
        """
        buffer = self._buffer
        checker = buffer.checker
        row = checker.row(arm, reward, propensities)
        if predictions is not None:
            buffer.check_predictions(True)
            extras = checker.extras(predictions, policies, segment, covariates)
            buffer.append(row + extras, predicted=True)
        elif checker.has_context or not (
            policies is None and segment is None and covariates is None
        ):
            buffer.check_predictions(False)
            buffer.append(row + checker.context.packed(policies, segment, covariates))
        else:
            buffer.append(row)

    def update_many(
        self,
        arms: Any,
        rewards: Any,
        propensities: Any = None,
        *,
        predictions: Any = None,
        policies: Any = None,
        segments: Any = None,
        covariates: Any = None,
    ) -> None:
        """Take in n events, all or none, from lists, arrays, or pandas or polars objects.

        `propensities` and `predictions` are (n, K) in arm order, or frames with a column named
        for each arm (`p_<arm>` also names a propensity). Chosen-arm propensities are (n,). With
        metrics, `rewards` is a frame with a column for each, or a list of mappings. `policies` maps
        each name to its n choices, or is a frame with columns `policy_<name>`. `covariates` maps
        each name to its column, or is a frame.
        """
        buffer = self._buffer
        checker = buffer.checker
        events = check_columns(checker, arms, rewards, propensities, predictions)
        if len(events.arms):
            buffer.check_predictions(predictions is not None)
            buffer.extend(with_context(checker, events, policies, segments, covariates))

    def add_arm(self, label: Label) -> None:
        """Add an arm to the running experiment, as if it had had probability 0 until now."""
        self._buffer.add_arms([label])

    def estimate(self, arm: Label, *, metric: str | None = None) -> Estimate:
        """An arm's mean reward. The interval has its guarantee only once `done`."""
        position = self._buffer.design.position(arm)
        return self._buffer.read().of(metric).estimates([position])[0]

    def compare(
        self, arm: Label, baseline: Label | None = None, *, metric: str | None = None
    ) -> Comparison:
        """`arm` minus `baseline`, so that it holds while traffic drifts, with lift and verdict."""
        pair = self._pair(arm, self._buffer.design.baseline if baseline is None else baseline)
        state, _, units = self._evidence.read()
        return comparison(state.of(metric), *pair, units)

    def contrast(
        self, arm: Label, baseline: Label | None = None, *, metric: str | None = None
    ) -> Contrast:
        """The paper's `arm` minus `baseline`. It holds only once `done`, and without drift."""
        position, other = self._pair(
            arm, self._buffer.design.baseline if baseline is None else baseline
        )
        return self._buffer.read().of(metric).contrasts([position], other)[0]

    def anytime(
        self, arm: Label, baseline: Label | None = None, *, metric: str | None = None
    ) -> Interval:
        """Give the anytime interval of an arm's mean, or of the paper's `arm` minus `baseline`.

        It holds at every look only while the arms' means do not drift. To stop early on a
        difference, use the anytime interval of `compare`, which holds under drift too.
        """
        state = self._buffer.read()
        sums, alpha = state.of(metric), 1.0 - state.design.level
        if baseline is None:
            return sums.sequences(alpha)[state.design.position(arm)]
        position, other = self._pair(arm, baseline)
        return sums.contrast_sequences([position], other, alpha)[0]

    def allocation(self) -> dict[Label, float]:
        """The race's probabilities for the next step, to draw the arm from and to log.

        They favour the leader and the arms that still stand between it and a win. A vector may
        serve many steps: a stale one costs only time. Under a fixed `split` they are that split.
        """
        state, counts, units = self._evidence.read()
        probabilities = next_allocation(standings_of(state, counts, units)).tolist()
        return dict(zip(state.design.arms, probabilities, strict=True))

    def report(self) -> Report:
        """The decision, the comparisons, every arm, counts and warnings, as of one step.

        The counts are those of all the joins that feed the experiment, and may block the decision.
        """
        return build_report(*self._evidence.caught_up().read())

    def to_json(self) -> str:
        """The settings and the state, exactly, in a form that every later release opens."""
        return json.dumps(self._evidence.caught_up().save(), allow_nan=False)

    @classmethod
    def from_json(cls, text: str | bytes, *, weights: AllocationRate | None = None) -> Self:
        """Open what `to_json` gave. Your own allocation rate is not saved: pass it again."""
        return cls._restore(parse_saved(text, "experiment"), weights)

    @classmethod
    def _restore(cls, saved: Any, weights: AllocationRate | None) -> Self:
        experiment = cls.__new__(cls)
        experiment._start(Evidence.restore(saved, weights))
        return experiment

    def _start(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._buffer = evidence.buffer

    def __getstate__(self) -> tuple[str, AllocationRate | None]:
        return self.to_json(), self._buffer.design.own_rate

    def __setstate__(self, saved: tuple[str, AllocationRate | None]) -> None:
        self._start(Evidence.restore(json.loads(saved[0]), saved[1]))

    def __repr__(self) -> str:
        return f"<Experiment {quote(self.name)}, step {self.step:,} of {self.horizon:,}>"

    def _pair(self, arm: Label, baseline: Label | None) -> tuple[int, int]:
        pair = self._buffer.design.position(arm), self._buffer.design.position(baseline)
        if pair[0] == pair[1]:
            raise InvalidDesign(f"a contrast needs two different arms, not {quote(arm)} twice")
        return pair
