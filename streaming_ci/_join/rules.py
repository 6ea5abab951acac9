"""The settings of a join."""

from dataclasses import dataclass
from typing import Any, Self

from .._base.errors import InvalidDesign, InvalidEvent
from .._base.limits import check_name, whole_number
from .._base.text import quote
from .._base.times import SECOND, Duration, duration
from .._design import Design
from .._events import EventChecker, Reward

ID_MEMORY = 100_000
MAX_PENDING = 2_000_000
MAX_UNITS = 20_000_000


@dataclass(frozen=True)
class JoinRules:
    """`reward_window` is in microseconds. Without one, a reward is waited for without end.

    `unit` is the field that names the unit. Without one, each assignment is a unit of its own.
    """

    reward_window: int | None = None
    default_reward: Reward | None = None
    id_memory: int = ID_MEMORY
    unit: str | None = None

    @classmethod
    def checked(
        cls,
        checker: EventChecker,
        reward_window: Duration | None = None,
        default_reward: Any = None,
        id_memory: int = ID_MEMORY,
        unit: str | None = None,
        whole_log: bool = False,
    ) -> Self:
        """Check the settings. Units need no window where a `whole_log` is read to its end."""
        memory = whole_number("id_memory", id_memory, 0, 10**9)
        window = None if reward_window is None else duration("reward_window", reward_window)
        if unit is not None:
            if window is None and not whole_log:
                raise InvalidDesign(
                    "unit needs reward_window: how long after a unit's first exposure its actions "
                    "count"
                )
            _check_for_units(checker.design, window, default_reward)
            return cls(window, unit=check_name("unit, the name of a field,", unit))
        for metric in checker.design.measured:
            if metric.history or metric.window:
                raise InvalidDesign(
                    f"metric {quote(metric.name)} has a history or a window, which count from a "
                    "unit's first exposure; set unit, or use a UnitJoin"
                )
        if (window is None) != (default_reward is None):
            raise InvalidDesign(
                "reward_window and default_reward go together: an assignment takes "
                "default_reward when no reward has come within reward_window"
            )
        try:
            return cls(window, None if window is None else checker.default(default_reward), memory)
        except InvalidEvent as error:
            raise InvalidDesign(f"default_reward: {error}") from None

    @property
    def joins_by_id(self) -> bool:
        return self.reward_window is not None and self.unit is None

    @property
    def window_seconds(self) -> float | None:
        return None if self.reward_window is None else self.reward_window / SECOND


def check_max_units(value: Any) -> int:
    return whole_number("max_units", value, 1, 100_000_000)


def _check_for_units(design: Design, window: int | None, default_reward: Any) -> None:
    if default_reward not in (None, 0):
        raise InvalidDesign("a unit that does nothing gets 0; leave default_reward out")
    for metric in design.measured:
        if not metric.limits[0] <= 0 <= metric.limits[1]:
            raise InvalidDesign(
                f"a unit that does nothing gets 0, which is outside the bounds of "
                f"{quote(metric.name)}"
            )
        end = metric.window[1] if isinstance(metric.window, tuple) else metric.window
        if end is not None and window is None:
            raise InvalidDesign(f"metric {quote(metric.name)} has a window, so set reward_window")
        if end is not None and window is not None and round(end * SECOND) > window:
            raise InvalidDesign(
                f"the window of metric {quote(metric.name)} ends after reward_window; lengthen that"
            )
        if design.interval == "wilson" and metric.aggregate != "any":
            raise InvalidDesign("with units, interval 'wilson' needs metrics of aggregate 'any'")
