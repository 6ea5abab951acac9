"""The stored form of a `FlooredPolicy`. Arms go by their positions."""

from typing import Any, ClassVar

import msgspec

from .._base.stored import FORMAT


class SavedPolicy(msgspec.Struct, kw_only=True):
    KIND: ClassVar[str] = "FlooredPolicy"

    format: int = FORMAT
    kind: str = KIND
    join: Any
    refresh_every: int
    draws: int
    has_regressor: bool
    random: tuple[int, ...]  # the Mersenne Twister's state
    step: int
    retired: list[int]
    vectors: list[tuple[tuple[int, ...], int, list[float]]]  # arms in play, expiry, probabilities
    open: dict[str, tuple[int, dict[str, Any] | None]]  # each unrewarded pull's arm and features
    rewards: list[tuple[int, float, int]]  # each arm, its mean and its count
    racing: bool = False
