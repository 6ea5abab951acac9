"""The running test of each arm's pulls against their probabilities, which remembers a failure."""

from typing import NamedTuple

import numpy as np

from .._accumulator import Block, Saveable
from .._base.arrays import Floats, Indices, Mask
from .._intervals import gamma_exponential_excess

# The chance that a test ever fires, on any arm, in a healthy experiment.
FALSE_ALARM = 0.01
_TESTED_EVERY = 50  # steps, so that no outcome depends on how events were cut into calls
_NEAREST_BOUNDARY = 3.0  # in standard deviations. Nearer gaps need not be put to the boundary.


class Pulls(NamedTuple):
    """Sums over the steps that logged every probability, with a row for each arm."""

    actual: Floats
    expected: Floats  # Σ e
    variance: Floats  # Σ e (1 - e), times the cluster size
    cluster_size: float = 1.0  # how many events, on average, share an event's draw


def is_beyond_chance(gaps: Floats, variances: Floats, alpha: float) -> Mask:
    """Test martingales whose steps are at most 1, each with the error rate `alpha` on each side."""
    gaps, variances = np.abs(gaps), np.maximum(variances, 0.0)
    found: Mask = gaps > _NEAREST_BOUNDARY * np.sqrt(variances)
    if found.any():
        excess = gamma_exponential_excess(gaps[found], variances[found], alpha, v_opt=100.0)
        found[found] = excess > 0
    return found


class PullBalance(Saveable):
    SAVED = ("failed", "first_step", "worst_step", "worst_gap", "worst_pulls")

    def __init__(self, arms: int) -> None:
        self.failed = np.zeros(arms)  # 1 for each arm that ever has
        self.first_step = np.zeros(())  # at which any did
        self.worst_step = np.zeros(())
        self.worst_gap = np.zeros(())  # in standard deviations
        self.worst_pulls = np.zeros((2, arms))  # the actual and the expected ones

    def fold(self, block: Block, earlier: Pulls) -> None:
        ends = np.arange(-block.first_step % _TESTED_EVERY, len(block.arms), _TESTED_EVERY) + 1
        if not len(ends):
            return
        pulls = _pulls_at(ends, block, earlier)
        gaps = pulls.actual - pulls.expected
        fails = is_beyond_chance(gaps, pulls.variance, FALSE_ALARM / (2 * len(self.failed)))
        if not fails.any():
            return
        steps = block.first_step - 1 + ends
        self.failed[fails.any(axis=1)] = 1.0
        if not self.first_step:
            self.first_step[...] = steps[fails.any(axis=0).argmax()]
        sizes = (fails * np.abs(gaps) / np.sqrt(np.maximum(pulls.variance, 1.0))).max(axis=0)
        worst = int(sizes.argmax())
        if sizes[worst] > self.worst_gap:
            self.worst_step[...] = steps[worst]
            self.worst_gap[...] = sizes[worst]
            self.worst_pulls[:] = pulls.actual[:, worst], pulls.expected[:, worst]


def _pulls_at(ends: Indices, block: Block, earlier: Pulls) -> Pulls:
    """Give the sums after so many of the block's steps, with a column for each number."""
    pulled, propensities = block.pulled, block.propensities
    if np.isnan(block.least):
        pulled, propensities = pulled * ~block.partial, np.where(block.partial, 0.0, propensities)
    starts = np.append(0, ends[:-1])

    def running(before: Floats, terms: Floats) -> Floats:
        sums: Floats = np.add.reduceat(terms[:, : ends[-1]], starts, axis=1).cumsum(axis=1)
        return sums + before[:, None]

    return Pulls(
        running(earlier.actual, pulled),
        running(earlier.expected, propensities),
        running(earlier.variance, propensities * (1.0 - propensities) * earlier.cluster_size),
        earlier.cluster_size,
    )
