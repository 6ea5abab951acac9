"""The race: traffic goes to the arms that still stand between the leader and a win.

Arms are on the last axis. Where there are earlier axes, as in a plan, each entry is one race.
"""

import numpy as np

from .._accumulator import Accumulator
from .._base.arrays import TINY, Floats, Mask
from .._design import over_floor
from .decision import Standings

# A contender is starved if it has had less than the first share of what the race would give it,
# and now gets less than the second. One further than the third on its way out needs little more.
_STARVED_SO_FAR, _STARVED_NOW, _NEARLY_OUT = 0.15, 0.5, 0.75
_FEWEST_STEPS = 200  # for each arm, before any is called starved


def next_allocation(standings: Standings) -> Floats:
    """Each arm's probability at the next step."""
    return over_floor(race_weights(standings), standings.step + 1, standings.design.floor_decay)


def race_weights(standings: Standings) -> Floats:
    """How the traffic above the floor is shared."""
    design, leader = standings.design, standings.leader
    arms, baseline = np.arange(len(design.arms)), design.position(design.baseline)
    if leader is None or standings.blocked_by or (out := _way_out(standings))[leader] > 1.0:
        return np.ones(len(arms)) * (standings.eligible if standings.eligible.any() else 1.0)
    if standings.unproved[leader]:  # a guardrail is measured against the baseline
        out[baseline] = 0.0
    found = weights_from(out, arms == leader)
    if not standings.has_every_pair and np.count_nonzero(found) > 1:
        found[baseline] = found[leader]  # every comparison goes through it
    if not standings.by_overlap:
        # Every step then counts alike, so starving an arm would undo what was proved of it.
        found += found.mean()
    return found


def way_out(least: Floats, is_leader: Mask, tolerance: float) -> Floats:
    """How far each arm is on its way out (u): past 1, it no longer keeps the leader from a win.

    `least` holds the lower end of each row's arm minus each column's, or -inf.
    """
    most = -least.swapaxes(-1, -2)
    with np.errstate(invalid="ignore"):
        gains = (least + most) / 2.0 + tolerance * is_leader[..., None]
        in_radii: Floats = np.fmax.reduce(gains / ((most - least) / 2.0), axis=-2, initial=0.0)
    return in_radii


def weights_from(out: Floats, is_leader: Mask) -> Floats:
    """The leader's weight is the one that makes its comparisons with the rivals narrowest."""
    rivals = np.exp(-2.0 * np.minimum(out, 1.0) ** 2) * ((out <= 1.0) & ~is_leader)
    own = np.linalg.norm(rivals, axis=-1, keepdims=True)
    weights: Floats = np.where(is_leader, own + (own == 0.0), rivals)
    return weights


def starved(state: Accumulator, standings: Standings) -> Mask:
    """The contenders that the bandit gives too little traffic to be settled by the horizon."""
    design, step = state.design, state.step
    pulls, now = state.tally.pulls, state.monitor.last[1]
    leader = standings.leader
    too_early = step < _FEWEST_STEPS * len(design.arms) or leader is None
    # After a breach the race itself has thin contenders: those that the breached arm had put out.
    is_unclear = standings.blocked_by or design.contextual or not standings.eligible.all()
    if too_early or is_unclear or state.done:
        return np.zeros(len(design.arms), np.bool_)
    due, out = next_allocation(standings), _way_out(standings)
    out[leader] = out[np.arange(len(out)) != leader].min()  # it waits for its closest rival
    by_horizon = out * np.sqrt(1.0 + now * (design.horizon - step) / (pulls + TINY))
    is_thin = (pulls < _STARVED_SO_FAR * due * step) & (now > 0.0) & (now < _STARVED_NOW * due)
    found: Mask = is_thin & (out < _NEARLY_OUT) & (by_horizon < 1.0)
    return found


def _way_out(standings: Standings) -> Floats:
    """An arm that is not eligible is out, and puts no other arm out."""
    eligible = standings.eligible
    least = np.where(eligible[:, None], standings.least, -np.inf)
    is_leader = np.arange(len(eligible)) == standings.leader
    return np.where(eligible, way_out(least, is_leader, standings.design.tolerance), np.inf)
