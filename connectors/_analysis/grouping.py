"""Noticing rows that stand arm by arm, as in a sorted table or one that is partitioned by arm."""

import numpy as np

from streaming_ci._events import Columns

# In a billion rows that are in the order of their draws, such a run has a chance below 1e-17.
# A short one with tiny propensities is another mistake, which the report warns of.
_LEAST_LOG_CHANCE, _SHORTEST = -60, 50


def improbable_run(events: Columns) -> tuple[int, int] | None:
    """The arm and the length of a run of one arm that its own propensities rule out."""
    if not len(arms := events.arms):
        return None
    starts = np.flatnonzero(np.append(True, arms[1:] != arms[:-1]))
    chances = np.add.reduceat(np.log(events.propensities[np.arange(len(arms)), arms]), starts)
    lengths = np.diff(starts, append=len(arms))
    chances[lengths < _SHORTEST] = 0
    if chances[worst := int(chances.argmin())] > _LEAST_LOG_CHANCE:
        return None
    return int(arms[starts[worst]]), int(lengths[worst])
