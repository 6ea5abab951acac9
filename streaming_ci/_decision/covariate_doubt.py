"""Deciding without the covariates, while a winner needs them and their balance is in doubt.

A covariate that the arm has moved gives a false winner long before its imbalance can be proved,
since for a while the data look like a true effect and an unlucky draw.
"""

import math

import numpy as np

from .._intervals import quantile
from .._metrics import MetricSums
from .._state import Accumulator
from .counts import UnitCounts
from .standings import Standings, unblocked_standings

# How often sound covariates favour a winner enough to be in doubt. Before the horizon a doubt
# costs only time. At the horizon it costs the winner.
_INTERIM_DOUBT, _FINAL_DOUBT = 0.25, 0.02
_LEAST_SHARE_REMOVED = 0.01  # of the variance, below which what was removed is mostly noise


def standings_under_doubt(
    state: Accumulator, adjusted: Standings, units: UnitCounts | None
) -> Standings | None:
    """Give the unadjusted standings if the decision must go by those, and otherwise None."""
    unadjusted = state.unadjusted()
    if unadjusted is None or (winner := adjusted.winner) is None:
        return None
    standings = unblocked_standings(unadjusted, units)
    assert standings is not None
    if standings.winner == winner:
        return None

    # These are the comparisons that only the adjustment has settled.
    rivals = [int(arm) for arm in np.flatnonzero(standings.contenders) if arm != winner]
    needed = [(state.design.primary, rival) for rival in rivals]
    if standings.unproved[winner] or not standings.eligible[winner]:
        metrics = state.design.metrics.values()
        needed += [(it.name, standings.baseline) for it in metrics if it.guardrail is not None]
    favours = [_favour(state.of(name), unadjusted.of(name), winner, arm) for name, arm in needed]
    chance = _FINAL_DOUBT if state.done else _INTERIM_DOUBT
    if favours and max(favours) > quantile(1.0 - 2.0 * chance / len(favours)):
        return standings
    return None


def _favour(adjusted: MetricSums, unadjusted: MetricSums, winner: int, rival: int) -> float:
    """Give how far the adjustment has moved a comparison the winner's way, in standard deviations.

    That move is the covariates' own imbalance, and its variance is what the adjustment removed.
    """
    if not adjusted.is_compared(winner, rival):
        rival = adjusted.design.position(adjusted.design.baseline)
    after, before = adjusted.pair(winner, rival), unadjusted.pair(winner, rival)
    if after is None or before is None or not before.stderr:
        return 0.0
    removed = max(before.stderr**2 - after.stderr**2, _LEAST_SHARE_REMOVED * before.stderr**2)
    move = (after.estimate - before.estimate) / math.sqrt(removed)
    return move if adjusted.design.goal == "maximize" else -move
