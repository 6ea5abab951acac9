"""Telling whether the arm was drawn for a whole account, or for each of its users."""

import numpy as np
from scipy.special import bdtrc

from .unit_sample import Rows

# A few users may have changed accounts.
_LEAST_AGREEMENT = 0.95
_FALSE_ALARM = 1e-6
_FEWEST_GROUPS = 3  # for each arm. With fewer, the field may be only another name for the arm.


def decides_the_arm(members: Rows) -> bool:
    """Test whether users share the arm of the one before them in their group, far beyond chance.

    `members` has a row for each user of each group, sorted by group.
    """
    arms = members["value"].astype(np.intp)
    is_pair = members["unit"][1:] == members["unit"][:-1]
    pairs = int(is_pair.sum())
    agreeing = int((is_pair & (arms[1:] == arms[:-1])).sum())
    shares = np.bincount(arms) / max(len(arms), 1)
    if not pairs or len(members) - pairs < _FEWEST_GROUPS * len(shares):
        return False
    # Where one arm has nearly everyone, strangers agree too, so the rest of the way must be gone.
    chance = float(shares @ shares)
    is_near_all = agreeing >= pairs * (chance + _LEAST_AGREEMENT * (1 - chance))
    return is_near_all and bool(bdtrc(agreeing - 1, pairs, chance) < _FALSE_ALARM)
