"""An experiment's settings, checked once."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Floats
from .._base.errors import InvalidDesign
from .._base.limits import (
    MAX_COVARIATES,
    MAX_POLICIES,
    Label,
    check_arms,
    check_bounds,
    check_floor_decay,
    check_goal,
    check_horizon,
    check_level,
    check_name,
    choice,
    flag,
    number,
)
from .._base.text import listing, quote
from .._base.times import SECOND, duration
from .kinds import MEAN
from .methods import INTERVALS, LAGGED, METHODS, WEIGHTS, Method
from .metrics import Metric, check_metrics, primary_among
from .split import Split
from .user_rates import AllocationRate, probe_rate

FLOOR_DECAY = 0.7  # the paper's


@dataclass(frozen=True)
class Design:
    """The settings of `Experiment`, which documents them, in their normal form."""

    arms: tuple[Label, ...]
    horizon: int
    name: str = "experiment"
    floor_decay: float = None  # type: ignore[assignment]  # which stands for the default
    level: float = 0.95
    baseline: Label | None = None
    reward_bounds: tuple[float, float] | None = None
    estimator: str = None  # type: ignore[assignment]  # which stands for the default
    weights: str | AllocationRate | None = None
    prior_mean: float | None = None
    interval: str = "auto"
    ridge: float | None = None
    goal: str = "maximize"
    tolerance: float = 0.0
    metrics: dict[str, Metric] = field(default_factory=dict)
    primary: str | None = None
    contextual: bool | None = None
    policies: tuple[str, ...] = ()
    segments: bool = False
    split: Split | None = None
    covariates: tuple[str, ...] = ()
    min_duration: float | None = None  # in seconds
    # No setting: whether the user chose the method, which the normal form no longer shows.
    is_method_named: bool = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.is_method_named is None:
            method = self.estimator, self.weights, self.prior_mean
            object.__setattr__(self, "is_method_named", method != (None, None, None))
        checks: dict[str, Callable[[Any], Any]] = {
            "arms": check_arms,
            "horizon": check_horizon,
            "name": lambda name: check_name("name", name),
            "split": lambda given: None if given is None else Split.checked(given, self.arms),
            "level": check_level,
            "reward_bounds": check_bounds,
            "goal": check_goal,
            "primary": lambda name: primary_among(self.metrics, name),
            "policies": lambda given: _names("policies", "a policy's", given, MAX_POLICIES),
            "covariates": lambda given: _names(
                "covariates", "a covariate's", given, MAX_COVARIATES
            ),
        }
        # The others have methods of their own, which may rely on the settings before them.
        for name in SETTINGS:
            check = checks.get(name) or getattr(self, f"_{name}")
            object.__setattr__(self, name, check(getattr(self, name)))
        for name in ("goal", "reward_bounds") if self.primary else ():
            object.__setattr__(self, name, getattr(self.primary_metric, name))
        self._check_method()

    @cached_property
    def rewards(self) -> dict[str, Metric]:
        """The metrics that each event has a value for, which leaves out the derived ones."""
        return {name: metric for name, metric in self.metrics.items() if not metric.is_derived}

    @cached_property
    def measured(self) -> list[Metric]:
        """The same. Without any, the reward stands as the only one."""
        return list(self.rewards.values()) or [Metric("reward", reward_bounds=self.reward_bounds)]

    @cached_property
    def histories(self) -> list[str]:
        """The metrics that have one. In a row, these follow the covariates."""
        return [metric.name for metric in self.measured if metric.history]

    @property
    def covariate_count(self) -> int:
        return len(self.covariates) + len(self.histories)

    @cached_property
    def folded_metric(self) -> Metric:
        """The measured metric that stands for the primary one: itself, or its first part."""
        part = self.primary_metric.parts[0]
        return self.metrics.get(part, self.primary_metric)

    @cached_property
    def primary_histories(self) -> list[str]:
        """The histories that adjust the primary metric. Parts cancel only if each has them all."""
        return [name for name in self.primary_metric.parts if name in self.histories]

    @property
    def primary_covariate_count(self) -> int:
        return len(self.covariates) + len(self.primary_histories)

    @cached_property
    def other_kinds(self) -> list[str]:
        """The kinds of its metrics that are not a mean. They take only the default method."""
        return [metric.kind for metric in self.metrics.values() if metric.kind != MEAN]

    @property
    def primary_metric(self) -> Metric:
        return self.measured[0] if self.primary is None else self.metrics[self.primary]

    def metric(self, name: Any) -> Metric:
        if not self.metrics:
            raise InvalidDesign(f"there is no metric {quote(name)}: this experiment names none")
        return self.metrics[choice("metric", name, self.metrics)]

    def of(self, name: Any, plain: bool = False) -> "Design":
        """The design with only one metric, and its parts. A plain one calls it the reward."""
        metric = self.metric(name)
        own = {each: self.metrics[each] for each in (name, *metric.parts)}
        # These belong to the primary metric.
        amounts: dict[str, Any] = (
            {}
            if name == self.primary
            else {"prior_mean": None, "tolerance": 0, "policies": (), "segments": False}
        )
        return replace(
            self,
            goal=metric.goal,
            reward_bounds=metric.reward_bounds,
            metrics={} if plain else own,
            primary=None if plain else name,
            **amounts,
        )

    def unadjusted(self) -> "Design":
        """Give the design without covariates and histories, and without policies and segments."""
        metrics = {name: replace(metric, history=None) for name, metric in self.metrics.items()}
        return replace(self, metrics=metrics, covariates=(), policies=(), segments=False)

    @cached_property
    def positions(self) -> dict[Label, int]:
        """Each arm's place, under every spelling of its label: 2 and "2" are one arm."""
        positions: dict[Label, int] = {}
        for position, arm in enumerate(self.arms):
            positions[arm] = positions[str(arm)] = position
            if isinstance(arm, str) and arm.removeprefix("-").isdecimal() and str(int(arm)) == arm:
                positions[int(arm)] = position
        return positions

    @cached_property
    def challengers(self) -> list[int]:
        """The positions of the arms other than the baseline."""
        baseline = self.position(self.baseline)
        return [arm for arm in range(len(self.arms)) if arm != baseline]

    @cached_property
    def split_table(self) -> Floats:
        """The split's probabilities, by period and arm."""
        assert self.split is not None
        return self.split.table(self.arms)

    def position(self, arm: Any, error: type[ValueError] = InvalidDesign) -> int:
        try:
            return self.positions[arm]
        except (KeyError, TypeError):
            shown = arm.item() if isinstance(arm, np.generic) else arm
            raise error(f"unknown arm {quote(shown)}; the arms are {listing(self.arms)}") from None

    @property
    def method(self) -> Method:
        return METHODS[self.estimator]

    @property
    def weights_name(self) -> str | None:
        return "custom" if callable(self.weights) else self.weights

    @property
    def own_rate(self) -> AllocationRate | None:
        return self.weights if callable(self.weights) else None

    @cached_property
    def chosen_suffices(self) -> bool:
        return self.weights in self.method.chosen_suffices

    @property
    def is_default_method(self) -> bool:
        method = self.estimator, self.weights, self.prior_mean, self.interval
        return method == ("aipw", LAGGED if self.contextual else "two_point", None, "auto")

    @property
    def is_plain_test(self) -> bool:
        """Whether it is an A/B test by design: one fixed split, and no method chosen by name."""
        has_one_split = self.split is not None and len(self.split.starts) == 1
        return has_one_split and not self.is_method_named and not self.contextual

    @property
    def has_times(self) -> bool:
        """Whether each event's time stays with it all the way to the sums."""
        return self.min_duration is not None

    @property
    def may_compare(self) -> bool:
        """A weighted average has comparisons once its log proves to have only the chosen arm's."""
        return self.takes("comparisons") or (
            self.estimator == "weighted_average" and self.chosen_suffices
        )

    def takes(self, setting: str) -> bool:
        return setting in self.method.settings

    def save(self) -> dict[str, Any]:
        saved = {each.name: getattr(self, each.name) for each in fields(self)}
        if not self.covariates:
            del saved["covariates"]
        if self.min_duration is None:
            del saved["min_duration"]
        metrics = {name: metric.save() for name, metric in self.metrics.items()}
        split = None if self.split is None else self.split.save()
        return saved | {"weights": self.weights_name, "metrics": metrics, "split": split}

    def _check_method(self) -> None:
        if self.covariate_count and not (self.takes("predictions") and self.interval != "wilson"):
            raise InvalidDesign(
                "covariates and history need the default estimator, and another interval than "
                "'wilson'. If only the chosen arm's probability is logged, set contextual"
            )
        if self.other_kinds and (self.contextual or not self.is_default_method):
            raise InvalidDesign(
                f"a {self.other_kinds[0]} needs the default method, with every arm's probability; "
                "leave out contextual, estimator, weights, prior_mean and interval"
            )
        kind = self.primary_metric.kind
        if kind != MEAN and (self.policies or self.segments):
            raise InvalidDesign(
                f"policies and segments go by the primary metric, so it is no {kind}"
            )

    def _floor_decay(self, given: Any) -> float:
        default = FLOOR_DECAY if self.split is None else 0.0
        return default if given is None else check_floor_decay(given)

    def _baseline(self, baseline: Any) -> Label:
        try:
            return self.arms[0 if baseline is None else self.position(baseline)]
        except InvalidDesign as error:
            raise InvalidDesign(f"baseline: {error}") from None

    def _estimator(self, name: Any) -> str:
        return "aipw" if name is None else choice("estimator", name, METHODS)

    def _weights(self, weights: Any) -> str | AllocationRate | None:
        allowed = self.method.weights
        if self._contextual(self.contextual):
            if self.estimator != "aipw" or weights not in (None, LAGGED):
                raise InvalidDesign(
                    "a contextual experiment has its own method, which also serves a log of the "
                    "chosen arm's probability; leave out estimator and weights"
                )
            return LAGGED
        if weights is None:
            return allowed[0]
        kind = "two_point" if callable(weights) else choice("weights", weights, WEIGHTS)
        if kind not in allowed:
            raise InvalidDesign(f"estimator {self.estimator!r} takes no weights; leave them out")
        if callable(weights):
            probe_rate(weights, self.horizon, 1.0 / len(self.arms))
        checked: str | AllocationRate = weights
        return checked

    def _prior_mean(self, prior_mean: Any) -> float | None:
        if prior_mean is None:
            return None
        value = number("prior_mean", prior_mean)
        # Zero stands for "as published", which the other estimators always are.
        if value != 0 and not self.takes("prior_mean"):
            raise InvalidDesign(f"estimator {self.estimator!r} has no prior_mean; leave it out")
        return value

    def _interval(self, interval: Any) -> str:
        if interval == "wilson" and self.contextual:
            raise InvalidDesign("interval 'wilson' does not fit a contextual experiment")
        if interval == "wilson" and not self.method.wilson:
            raise InvalidDesign(f"interval 'wilson' does not fit estimator {self.estimator!r}")
        return choice("interval", interval, INTERVALS)

    def _ridge(self, ridge: Any) -> float | None:
        if not self.takes("ridge"):
            if ridge is not None:
                raise InvalidDesign("ridge belongs to estimator 'w_decorrelation'; leave it out")
            return None
        if ridge is None or not number("ridge", ridge) > 0:
            raise InvalidDesign(f"estimator 'w_decorrelation' needs a ridge above 0, not {ridge}")
        return float(ridge)

    def _tolerance(self, tolerance: Any) -> float:
        if number("tolerance", tolerance) < 0:
            raise InvalidDesign(f"tolerance must be at least 0, not {tolerance}")
        if tolerance and not self.may_compare:
            raise InvalidDesign(
                f"estimator {self.estimator!r} names no winner; leave tolerance out"
            )
        return float(tolerance)

    def _metrics(self, given: Any) -> dict[str, Metric]:
        own = {"goal": self.goal, "reward_bounds": self.reward_bounds}
        changed = {name: value for name, value in own.items() if value != getattr(Design, name)}
        metrics = check_metrics(given, self.primary, changed)
        guarded = any(metric.guardrail is not None for metric in metrics.values())
        if guarded and not self.may_compare:
            raise InvalidDesign(
                f"a guardrail needs comparisons, which estimator {self.estimator!r} lacks"
            )
        return metrics

    def _contextual(self, contextual: Any) -> bool | None:
        return None if contextual is None else flag("contextual", contextual)

    def _segments(self, segments: Any) -> bool:
        if (flag("segments", segments) or self.policies) and not self.may_compare:
            raise InvalidDesign(f"estimator {self.estimator!r} has no policies and no segments")
        return bool(segments)

    def _min_duration(self, given: Any) -> float | None:
        if given is None:
            return None
        if not self.may_compare:
            raise InvalidDesign(
                f"estimator {self.estimator!r} names no winner; leave min_duration out"
            )
        return duration("min_duration", given) / SECOND


def _names(setting: str, whose: str, given: Any, most: int) -> tuple[str, ...]:
    if given is not None and not isinstance(given, list | tuple):
        raise InvalidDesign(f"{setting} must be a list of names, not {quote(given)}")
    names = tuple(check_name(f"{whose} name", name) for name in given or ())
    if len(set(names)) < len(names) or len(names) > most:
        raise InvalidDesign(f"{setting} must be up to {most} different names")
    return names


SETTINGS = tuple(each.name for each in fields(Design) if each.name != "is_method_named")
# These change how the sums are shown, and not the sums.
SHOWN_SETTINGS = ("level", "baseline", "tolerance", "min_duration")
