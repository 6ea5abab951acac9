"""Each step's scores for the value of a policy, where probabilities may depend on the unit.

A policy π is a row: one for each arm, which gives everyone that arm, one for each named policy, one
for the policy that ran, and last one of zeros, which a single value is a difference from.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import Floats
from .._base.limits import MIN_PROPENSITY
from .._design import Design
from .block import Block
from .formulas import score

_ROUNDING = 1e-4  # what a logged probability of 1 may have left


class PolicyScores(NamedTuple):
    ratios: Floats  # w = π_W / e_W
    scores: Floats  # Γ = Σ π m + w (Y - m_W)
    second_moments: Floats  # Σ π² / e, or the least that it can be, where some e are not logged
    shared: Floats  # (named, K, n): π / e, by which a policy's score moves with an arm's
    possible: NDArray[np.bool_]  # False where it may choose an arm that could not be drawn


def policy_scores(block: Block, rewards: Floats, plug_ins: Floats) -> PolicyScores:
    impossible = block.propensities < MIN_PROPENSITY
    # An arm whose probability is not logged had at most what the chosen one left.
    at_most = np.where(
        np.isnan(block.propensities), np.maximum(1.0 - block.chosen, _ROUNDING), block.propensities
    )
    inverses = np.where(impossible, 0.0, 1.0 / np.maximum(at_most, MIN_PROPENSITY))
    named, of_pulled = block.policies, plug_ins.take(block.cells)
    shared = named * inverses
    # Where the other arms' probabilities are not logged, this makes the score the reward itself.
    logged = np.where(block.partial, of_pulled, (block.propensities * plug_ins).sum(axis=0))
    ratios = _rows(block, block.pulled / block.chosen, 1.0)
    scores = _rows(block, plug_ins, logged) + ratios * (rewards - of_pulled)
    zeros = np.zeros(len(rewards))
    moments = np.vstack((inverses, (named * shared).sum(axis=1), zeros + 1.0, zeros))
    return PolicyScores(
        ratios, scores, moments, shared, _rows(block, impossible.astype(np.float64), 0.0) == 0
    )


def truncation(design: Design, chosen_only: bool) -> float:
    """k: how far below 0 a bounded score may go, in ranges. It takes every probability to use it.

    A larger one lets the plug-in serve more arms, but costs about k / t in the interval's width.
    """
    return 0.0 if chosen_only else min(math.sqrt(design.horizon) / 4.0, 100.0)


def bounded_scores(
    block: Block, rewards: Floats, plug_ins: Floats, k: float
) -> tuple[Floats, Floats]:
    """Two unbiased scores for rewards in [0, 1]: one is at least -k, the other at most 1 + k.

    These are the doubly robust pseudo-outcomes of Waudby-Smith, Wu, Ramdas, Karampatziakis and
    Mineiro (2022), whose plug-in is cut to k e.
    """
    most = np.where(block.partial, 0.0, k * block.propensities)
    plug_ins = plug_ins.clip(0.0, 1.0)
    low = score(np.minimum(plug_ins, most), rewards, block)
    high = score(np.maximum(plug_ins, 1.0 - most), rewards, block)
    return _rows(block, low, rewards), _rows(block, high, rewards)


def _rows(block: Block, by_arm: Floats, logged: Floats | float) -> Floats:
    rows = np.zeros((len(by_arm) + len(block.policies) + 2, len(block.arms)))
    rows[: len(by_arm)], rows[-2] = by_arm, logged
    rows[len(by_arm) : -2] = (block.policies * by_arm).sum(axis=1)
    return rows
