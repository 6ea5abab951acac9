"""How the user wants a log read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from streaming_ci._base.times import DAWN
from streaming_ci._events import Reward
from streaming_ci._join import ID_MEMORY

from .periods import Periods


class Among(NamedTuple):
    """An experiment's place in a config, whose logs may hold the others' events too."""

    name: str
    alone: bool
    shares_actions: bool  # whether some experiment counts units


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    among: Among | None = None
    start_time: int = DAWN
    unit: str | None = None
    where: Sequence[tuple[str, str]] = ()
    order_by: str | None = None
    keep_order: bool = False
    skip_invalid: bool = False
    reward_window: str | float | None = None
    default_reward: Reward | None = None
    id_memory: int = ID_MEMORY
    only_chosen: bool = False  # the user named the chosen arm's column
    decimal_mark: str | None = None
    time_format: str | None = None
    encoding: str | None = None
    every: int | None = None
    periods: Periods | None = None
    no_propensities: bool = False

    @property
    def joined(self) -> bool:
        return self.reward_window is not None
