"""The race in the place of a river policy."""

from dataclasses import replace

import numpy as np

from .._base.arrays import Floats
from .._design import over_floor
from .._report import Standings, race_weights
from ._pull_join import PullJoin

# Working the race out takes longer with more arms, and so does any change in it.
REFRESH_PER_ARM = 50


class Racing:
    """Keeps the standings for a while, so that every set of available arms can share them."""

    def __init__(self) -> None:
        self._standings: Standings | None = None
        self.until = 0  # the pull at which they expire

    def shares(self, join: PullJoin, in_play: tuple[int, ...], pull: int, lasting: int) -> Floats:
        """The race among the arms in play: the others neither lead nor put any arm out."""
        standings, size = self._standings, len(join.experiment.arms)
        if standings is None or pull >= self.until or len(standings.eligible) != size:
            standings = self._standings = join.standings()
            self.until = pull + lasting
        offered = np.zeros_like(standings.eligible)
        offered[list(in_play)] = True
        weights = race_weights(replace(standings, eligible=standings.eligible & offered))
        return over_floor(weights[offered], pull + 1, standings.design.floor_decay)
