"""Thompson sampling's probabilities, for many runs at once."""

import numpy as np

from .._base.arrays import TINY, Floats

OPENING_PULLS = 5  # for each arm, before the bandit adapts
_POSTERIOR_DRAWS = 20


def thompson(rng: np.random.Generator, seen: Floats, rewards: str) -> Floats:
    """Each arm's share of the posterior draws. `seen` is pulls, Σ Y and Σ Y², by run and arm."""
    pulls, totals, squares = seen
    runs, size = pulls.shape
    shape, means = (_POSTERIOR_DRAWS, runs, size), totals / np.maximum(pulls, 1.0)
    if rewards == "bernoulli":
        draws = rng.beta(1.0 + totals, 1.0 + pulls - totals, shape)
    elif rewards == "revenue":  # by its own variance, an arm with no sale yet would seem certain
        pooled = (squares - totals * means).sum(axis=1) / pulls.sum(axis=1)
        errors = np.sqrt(np.maximum(pooled, TINY)[:, None] / (pulls + 1.0))
        draws = means + rng.standard_normal(shape) * errors
    else:
        variances = np.where(pulls >= 2, squares / np.maximum(pulls, 1.0) - means**2, 1.0)
        evidence = pulls / np.maximum(variances, 1e-12)
        draws = rng.standard_normal(shape) / np.sqrt(1.0 + evidence)
        draws += means * evidence / (1.0 + evidence)  # the prior is N(0, 1)
    winners = draws.argmax(axis=2) + size * np.arange(runs)
    wins = np.bincount(winners.ravel(), minlength=runs * size).reshape(runs, size)
    return wins / _POSTERIOR_DRAWS
