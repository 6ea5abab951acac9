"""Drawing an arm: which arms are in play, and the probabilities that are kept for them."""

import random
from collections.abc import Iterable
from typing import NamedTuple, Protocol

from .._base.errors import InvalidDesign, InvalidEvent
from .._base.limits import Label
from .._base.text import quote
from .._design import Design
from ._probabilities import Features

_MOST_VECTORS = 1000

InPlay = tuple[int, ...]  # the positions of the arms that a pull may choose, rising


class Vector(NamedTuple):
    """The probabilities of some arms in play, with the floor under them."""

    until: int  # the pull at which they expire
    shares: list[float]


class Strategy(Protocol):
    """Says how traffic is shared: a river policy, or the race."""

    def vector(
        self, in_play: InPlay, pulls: int, features: Features | None, last: list[float]
    ) -> Vector:
        """Work out the vector after so many pulls. The `last` shares stand in if that fails."""

    def teach(self, position: int, reward: float, features: Features | None) -> None: ...


class Drawing:
    """Draws arms by a strategy's vectors, and keeps each vector until it expires."""

    def __init__(self, strategy: Strategy) -> None:
        self._strategy = strategy
        self.random = random.Random()
        self.retired: set[int] = set()
        self.vectors: dict[InPlay, Vector] = {}

    def draw(
        self,
        design: Design,
        pulls: int,
        available: Iterable[Label] | None,
        features: Features | None,
    ) -> tuple[int, dict[Label, float]]:
        """Give the position of an arm, and the probability that every arm had."""
        in_play = self._in_play(design, available)
        shares = self._shares(in_play, pulls, features)
        (position,) = self.random.choices(in_play, shares)
        propensities = dict.fromkeys(design.arms, 0.0)
        for arm, share in zip(in_play, shares, strict=True):
            propensities[design.arms[arm]] = share
        return position, propensities

    def retire(self, design: Design, label: Label) -> None:
        retired = self.retired | {design.position(label)}
        if len(retired) == len(design.arms):
            raise InvalidDesign(f"arm {quote(label)} is the last one in play")
        self.retired = retired

    def _in_play(self, design: Design, available: Iterable[Label] | None) -> InPlay:
        if available is None:
            offered = set(range(len(design.arms)))
        elif isinstance(available, str) or not isinstance(available, Iterable):
            raise InvalidEvent(f"available must be a list of arms, not {quote(available)}")
        else:
            offered = {design.position(arm, InvalidEvent) for arm in available}
        in_play = tuple(sorted(offered - self.retired))
        if not in_play:
            raise InvalidEvent("no arm is available that has not been retired")
        return in_play

    def _shares(self, in_play: InPlay, pulls: int, features: Features | None) -> list[float]:
        vector = self.vectors.get(in_play)
        if vector is None:
            vector = Vector(until=0, shares=[1.0 / len(in_play)] * len(in_play))
        if pulls >= vector.until:
            vector = self._strategy.vector(in_play, pulls, features, vector.shares)
            if len(self.vectors) >= _MOST_VECTORS:
                self.vectors.clear()
            self.vectors[in_play] = vector
        return vector.shares
