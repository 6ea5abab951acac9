"""An experiment's settings, checked once."""

import math
import numbers
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ._errors import InvalidDesign
from ._estimators import ESTIMATORS
from ._intervals import INTERVALS
from ._text import listing, quote, unknown
from ._weights import WEIGHTS, AllocationRate, own_rates

Label = str | int

MAX_ARMS = 1000
MAX_HORIZON = 10**15  # steps are exact as floats up to here
MAX_NAME = 256
# With these two, no sum in the state can overflow before MAX_HORIZON.
MAX_REWARD = 1e50
MIN_PROPENSITY = 1e-30
# Logs are rounded. The small extra lets three times 0.333 through.
LEAST_SUM, MOST_SUM = 1.0 - 1.000001e-3, 1.0 + 1.000001e-3


@dataclass(frozen=True)
class Design:
    """The settings of `Experiment`, which documents them, in their normal form."""

    arms: tuple[Label, ...]
    horizon: int
    name: str = "experiment"
    floor_decay: float = 0.7
    level: float = 0.95
    baseline: Label | None = None
    reward_bounds: tuple[float, float] | None = None
    estimator: str = "aipw"
    weights: str | AllocationRate | None = None
    prior_mean: float | None = None
    interval: str = "auto"
    ridge: float | None = None

    def __post_init__(self) -> None:
        # Each check may rely on the settings before it.
        for name, check in (
            ("arms", check_arms),
            ("horizon", check_horizon),
            ("name", lambda name: check_name("name", name)),
            ("floor_decay", check_floor_decay),
            ("level", check_level),
            ("baseline", self._baseline),
            ("reward_bounds", _bounds),
            ("estimator", lambda name: choice("estimator", name, ESTIMATORS)),
            ("weights", self._weights),
            ("prior_mean", self._prior_mean),
            ("interval", self._interval),
            ("ridge", self._ridge),
        ):
            object.__setattr__(self, name, check(getattr(self, name)))

    @cached_property
    def positions(self) -> dict[Label, int]:
        """Each arm's place, under every spelling of its label: 2 and "2" are one arm."""
        positions: dict[Label, int] = {}
        for position, arm in enumerate(self.arms):
            positions[arm] = positions[str(arm)] = position
            if isinstance(arm, str) and arm.removeprefix("-").isdecimal() and str(int(arm)) == arm:
                positions[int(arm)] = position
        return positions

    def position(self, arm: Any, error: type[ValueError] = InvalidDesign) -> int:
        try:
            return self.positions[arm]
        except (KeyError, TypeError):
            shown = arm.item() if isinstance(arm, np.generic) else arm
            raise error(f"unknown arm {quote(shown)}; the arms are {listing(self.arms)}") from None

    @property
    def weights_name(self) -> str | None:
        return "custom" if callable(self.weights) else self.weights

    @cached_property
    def chosen_suffices(self) -> bool:
        return self.weights in ESTIMATORS[self.estimator].CHOSEN_SUFFICES

    def takes(self, setting: str) -> bool:
        return setting in ESTIMATORS[self.estimator].SETTINGS

    def save(self) -> dict[str, Any]:
        saved = {field.name: getattr(self, field.name) for field in fields(self)}
        return saved | {"weights": self.weights_name}

    def _baseline(self, baseline: Any) -> Label:
        try:
            return self.arms[0 if baseline is None else self.position(baseline)]
        except InvalidDesign as error:
            raise InvalidDesign(f"baseline: {error}") from None

    def _weights(self, weights: Any) -> str | AllocationRate | None:
        allowed = ESTIMATORS[self.estimator].WEIGHTS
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
        if interval == "wilson" and not ESTIMATORS[self.estimator].WILSON:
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


SETTINGS = tuple(field.name for field in fields(Design))


def number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InvalidDesign(f"{name} must be a number, not {quote(value)}")
    if not abs(value) <= MAX_REWARD:  # type: ignore[operator]
        raise InvalidDesign(f"{name} must be finite and within ±{MAX_REWARD:g}, not {quote(value)}")
    return float(value)


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    if not (number(name, value).is_integer() and least <= value <= most):
        raise InvalidDesign(f"{name} must be a whole number from {least} to {most:,}, not {value}")
    return int(value)


def choice(name: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InvalidDesign(unknown(name, value, choices))
    return value


def check_horizon(horizon: Any) -> int:
    return whole_number("horizon", horizon, 1, MAX_HORIZON)


def check_floor_decay(floor_decay: Any) -> float:
    if not 0 <= number("floor_decay", floor_decay) < 1:
        raise InvalidDesign(f"floor_decay must be at least 0 and below 1, not {floor_decay}")
    return float(floor_decay)


def check_level(level: Any) -> float:
    if not 1e-6 <= number("level", level) < 1:
        raise InvalidDesign(f"level must lie between 0 and 1, such as 0.95, not {level}")
    return float(level)


def probe_rate(rate: AllocationRate, horizon: int, propensity: float) -> None:
    """Try both ends now: the horizon is a bad time to learn that the rate is not 1 there."""
    for step in (1, horizon):
        own_rates(rate, step, horizon, np.array([[propensity]]))


def check_arms(arms: Any) -> tuple[Label, ...]:
    if isinstance(arms, str | bytes | Set | Mapping) or not isinstance(arms, Iterable):
        raise InvalidDesign(f"arms must be a list of labels, not {quote(arms)}")
    labels: dict[str, Label] = {}
    for arm in arms:
        if len(labels) == MAX_ARMS:
            raise InvalidDesign(f"there are more than {MAX_ARMS:,} arms, which is the limit")
        if isinstance(arm, bool) or not isinstance(arm, str | numbers.Integral):
            raise InvalidDesign(f"arms must be strings or integers, not {quote(arm)}")
        label = check_name("an arm's label", arm) if isinstance(arm, str) else int(arm)
        if str(label) in labels:
            raise InvalidDesign(f"arms lists {quote(label)} twice")
        labels[str(label)] = label
    if len(labels) < 2:
        raise InvalidDesign(f"arms must hold at least two labels, not {list(labels.values())}")
    return tuple(labels.values())


def check_name(name: str, value: Any) -> str:
    if not isinstance(value, str) or not 0 < len(value) <= MAX_NAME:
        raise InvalidDesign(f"{name} must be 1 to {MAX_NAME} characters long, not {quote(value)}")
    try:
        return value.encode().decode()
    except UnicodeEncodeError:
        raise InvalidDesign(f"{name} is not valid Unicode: {quote(value)}") from None


def _bounds(bounds: Any) -> tuple[float, float] | None:
    if bounds is None:
        return None
    try:
        low, high = bounds
    except (TypeError, ValueError):
        raise InvalidDesign(f"reward_bounds must be (low, high), not {quote(bounds)}") from None
    low, high = number("reward_bounds", low), number("reward_bounds", high)
    if not math.isfinite(1.0 / (high - low) if low < high else math.inf):
        raise InvalidDesign(f"reward_bounds must have low below high, not {(low, high)}")
    return low, high
