"""How the user wants a log read."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from .._fields import Fields


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    fields: Fields = field(default_factory=Fields)
    where: Sequence[tuple[str, str]] = ()
    order_by: str | None = None
    keep_order: bool = False
    skip_invalid: bool = False
    reward_window: str | None = None
    default_reward: float | None = None
    every: int | None = None
