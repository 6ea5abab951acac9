"""How the user wants a log read."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from streaming_ci._join import ID_MEMORY

from .._records import Fields


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    fields: Fields = field(default_factory=Fields)
    where: Sequence[tuple[str, str]] = ()
    order_by: str | None = None
    keep_order: bool = False
    skip_invalid: bool = False
    reward_window: str | None = None
    default_reward: float | None = None
    id_memory: int = ID_MEMORY
    only_chosen: bool = False  # the user named the chosen arm's column
    decimal_mark: str | None = None
    time_format: str | None = None
    every: int | None = None

    @property
    def joined(self) -> bool:
        return self.reward_window is not None
