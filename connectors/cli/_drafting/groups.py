"""Accounts, stores and other groups of users, for which the arm may have been drawn as one."""

import numpy as np

from ..._analysis import Clustering, Residuals, names_a_unit
from . import names
from .unit_sample import Rows

_FEWEST_GROUPS = 3  # for each arm. With fewer, the field may be only another name for the arm.


def may_name_a_group(path: str) -> bool:
    return names_a_unit(path) or names.leaf(path) in names.GROUP or ".$groups." in path


def decides_the_arm(members: Rows, arm_count: int) -> bool:
    """Apply the test by which `analyze` would object to counting these users one by one.

    `members` has a row for each user of each group, sorted by group.
    """
    if not len(members):
        return False
    groups = np.unique(members["unit"], return_inverse=True)[1].astype(np.float64)
    clustering = Clustering(arm_count, baseline=0)
    clustering.add_all([Residuals(groups, members["value"].astype(np.intp), np.zeros(len(groups)))])
    return clustering.decides_arm and clustering.units >= _FEWEST_GROUPS * arm_count
