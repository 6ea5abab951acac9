"""The race: traffic goes to the arms that still stand between the leader and a win.

Arms are on the last axis. Where there are earlier axes, as in a plan, each entry is one race.
"""

import numpy as np

from .._base.arrays import Floats
from .._design import over_floor
from .standings import Standings


def next_allocation(standings: Standings) -> Floats:
    """Give each arm's probability at the next step."""
    if standings.split is not None:
        return standings.split
    return over_floor(race_weights(standings), standings.step + 1, standings.design.floor_decay)


def race_weights(standings: Standings) -> Floats:
    """Give the weights by which the traffic above the floor is shared."""
    eligible, is_leader = standings.eligible, standings.is_leader
    even = np.where(eligible.any(axis=-1, keepdims=True), eligible, True) * np.ones(is_leader.shape)
    if standings.blocked_by:
        return even
    progress = elimination_progress(standings)
    has_leader = (is_leader & (progress <= 1.0)).any(axis=-1, keepdims=True)

    # A guardrail is measured against the baseline, which must stay in until that is settled.
    is_baseline = np.arange(is_leader.shape[-1]) == standings.baseline
    needs_baseline = (is_leader & standings.unproved).any(axis=-1, keepdims=True)
    progress = np.where(is_baseline & needs_baseline, 0.0, progress)

    is_rival = (progress <= 1.0) & ~is_leader
    rivals = np.exp(-2.0 * np.minimum(progress, 1.0) ** 2) * is_rival
    # The leader's weight is the one that makes its comparisons with the rivals narrowest.
    leading = np.linalg.norm(rivals, axis=-1, keepdims=True)
    weights = np.where(is_leader, np.where(leading > 0.0, leading, 1.0), rivals)
    if not standings.has_every_pair:  # every comparison goes through the baseline
        weights = np.where(is_baseline & (leading > 0.0), leading, weights)
    if not standings.by_overlap:
        # Every step then counts alike, so starving an arm would undo what was proved of it.
        weights += weights.mean(axis=-1, keepdims=True)
    return np.where(has_leader, weights, even)


def elimination_progress(standings: Standings) -> Floats:
    """Give how far each arm is on its way out (u). Past 1, it keeps no leader from a win.

    An arm that is not eligible is out, and puts no other arm out.
    """
    eligible = standings.eligible
    least = np.where(eligible[..., :, None], standings.least, -np.inf)
    most = -least.swapaxes(-1, -2)
    tolerance = standings.design.tolerance * standings.is_leader[..., :, None]
    with np.errstate(invalid="ignore"):  # a pair with no interval gives NaN, which counts as 0
        centres, radii = (least + most) / 2.0, (most - least) / 2.0
        progress = np.fmax.reduce((centres + tolerance) / radii, axis=-2, initial=0.0)
    return np.where(eligible, progress, np.inf)
