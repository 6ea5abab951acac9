"""The quick way from a usual event to its row.

`update` has to keep up with a few float operations in plain Python, and a loop over the arms
takes twice as long as naming each one. So the check is written out for the number of arms, the way
dataclasses write their methods. Only that number goes into the source.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

_MOST_NAMED = 16

_TEMPLATE = """
def make(arms, positions, pack, low, high, least_sum, most_sum, least_chosen, slowly):
    {bind_arms}

    def row(arm, reward, propensities):
        try:
            kind = type(propensities)
            if kind is list or kind is tuple:
                vector = propensities
            elif kind is dict and len(propensities) == {size}:
                vector = {in_arm_order}
            else:
                vector = propensities.tolist() if kind is ndarray else ()
            {unpack}
            position = positions[arm]
            total = {total}
            if (
                {none_negative}
                and least_sum <= total
                and (total <= 1.0 or (total <= most_sum and max(vector) <= 1.0))
                and vector[position] >= least_chosen
                and low <= (reward if type(reward) is float else float(reward)) <= high
            ):
                return pack(reward, position, {values})
        except Exception:
            pass
        return slowly(arm, reward, propensities)

    return row
"""


@functools.cache
def shortcut_maker(size: int) -> Callable[..., Callable[[Any, Any, Any], bytes]]:
    """Gives `make`. Its `row` hands whatever it is unsure of to `slowly`, which has the rules."""
    names = [f"p{arm}" for arm in range(size)]
    parts = {
        "bind_arms": f"{', '.join(f'arm{arm}' for arm in range(size))} = arms",
        "in_arm_order": ", ".join(f"propensities[arm{arm}]" for arm in range(size)),
        "unpack": f"{', '.join(names)} = vector",
        "total": " + ".join(names),
        "none_negative": " and ".join(f"{name} >= 0.0" for name in names),
        "values": ", ".join(names),
    }
    if size > _MOST_NAMED:
        parts = {
            "bind_arms": "in_arm_order = itemgetter(*arms)",
            "in_arm_order": "in_arm_order(propensities)",
            "unpack": "",
            "total": "sum(vector)",
            "none_negative": "min(vector) >= 0.0",
            "values": "*vector",
        }
    namespace: dict[str, Any] = {"ndarray": np.ndarray, "itemgetter": operator.itemgetter}
    exec(_TEMPLATE.format(size=size, **parts), namespace)
    return namespace["make"]  # type: ignore[no-any-return]
