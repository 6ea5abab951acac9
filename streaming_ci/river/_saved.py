"""The stored form of a `FlooredPolicy`. Arms go by their positions."""

from typing import Any, ClassVar, Self

import msgspec

from .._base.errors import InvalidDesign
from .._base.stored import FORMAT, format_of, opening, parse_saved
from ._probabilities import Features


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

    @classmethod
    def from_json(cls, text: str | bytes, policy: Any, regressor: Any) -> Self:
        """Read one, and check that it is given just those of river's objects that it had."""
        document = parse_saved(text, cls.KIND)
        format_of(document, cls.KIND)
        with opening(cls.KIND):
            saved = msgspec.convert(document, cls)
            if saved.has_regressor != (regressor is not None):
                raise InvalidDesign("pass regressor= when, and only when, the saved one had one")
            if saved.racing != (policy is None):
                raise InvalidDesign("pass a policy when, and only when, the saved one did not race")
        return saved

    def to_json(self) -> str:
        return msgspec.json.encode(self).decode()


def saved_features(features: Features | None) -> Features | None:
    """Give the features as they can be saved, or None if JSON would change them."""
    if features is None:
        return None
    plain = {}
    for name, value in features.items():
        plain[name] = float(value) if isinstance(value, float) else value
        if type(name) is not str or type(plain[name]) not in (str, int, float, bool):
            return None
    return plain
