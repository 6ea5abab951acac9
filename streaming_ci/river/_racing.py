"""The race as the strategy that arms are drawn by."""

from dataclasses import replace

import numpy as np

from .._decision import Standings, race_weights
from .._design import over_floor
from ._drawing import InPlay, Vector
from ._probabilities import Features
from ._pull_join import PullJoin

# Working the race out takes longer with more arms, and so does any change in it.
REFRESH_PER_ARM = 50

RACE = object()  # stands in the place of a river policy


class Racing:
    """Keeps the standings for a while, so that every set of available arms can share them."""

    def __init__(self, join: PullJoin, refresh_every: int) -> None:
        self._join = join
        self._refresh_every = refresh_every
        self._standings = join.standings()  # which refuses an experiment that cannot race
        self._until = 0  # the pull at which they expire

    def vector(
        self, in_play: InPlay, pulls: int, features: Features | None, last: list[float]
    ) -> Vector:
        """Give the race among the arms in play: the others neither lead nor put any arm out."""
        standings = self._current_standings(pulls)
        offered = np.zeros_like(standings.eligible)
        offered[list(in_play)] = True
        weights = race_weights(replace(standings, eligible=standings.eligible & offered))
        shares = over_floor(weights[offered], pulls + 1, standings.design.floor_decay)
        return Vector(self._until, shares.tolist())

    def teach(self, position: int, reward: float, features: Features | None) -> None:
        """Do nothing: the race learns from the experiment."""

    def _current_standings(self, pulls: int) -> Standings:
        has_new_arm = len(self._standings.eligible) != len(self._join.experiment.arms)
        if pulls >= self._until or has_new_arm:
            self._standings = self._join.standings()
            self._until = pulls + self._refresh_every
        return self._standings
