"""The limits, and the checks of one setting at a time."""

import math
import numbers
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from .errors import InvalidDesign
from .text import quote, unknown

Label = str | int

MAX_ARMS = 1000
MAX_HORIZON = 10**15  # steps are exact as floats up to here
MAX_POLICIES = 16
MAX_COVARIATES = 8
MAX_NAME = 256
# With these two, no sum in the state can overflow before MAX_HORIZON.
MAX_REWARD = 1e50
MIN_PROPENSITY = 1e-30
_LARGEST_32 = np.finfo(np.float32).max
# Logs are rounded. The small extra lets three times 0.333 through.
LEAST_SUM, MOST_SUM = 1.0 - 1.000001e-3, 1.0 + 1.000001e-3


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


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InvalidDesign(f"{name} must be true or false, not {quote(value)}")
    return value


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


def check_goal(goal: Any) -> str:
    return choice("goal", goal, ("maximize", "minimize"))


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


def accepted(low: float, high: float) -> tuple[float, float]:
    """The values that these bounds let through: a bound that was stored in 32 bits is one."""
    with np.errstate(over="ignore"):
        rounded = np.array([low, high]).astype(np.float32).clip(-_LARGEST_32, _LARGEST_32).tolist()
    return min(low, rounded[0]), max(high, rounded[1])


def check_bounds(bounds: Any) -> tuple[float, float] | None:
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
