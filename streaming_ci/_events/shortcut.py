"""The quick way from a usual event to its row.

`update` has to keep up with a few float operations in plain Python, and a loop over the arms
takes twice as long as naming each one. So the check is written out for the number of arms, the way
dataclasses write their methods. No text of the user's goes into the source.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.limits import LEAST_SUM, MIN_PROPENSITY, MOST_SUM
from .._design.settings import Design

_MOST_NAMED = 16
_REALS = int, bool, np.float64, np.float32, np.int64, np.int32, np.int8, np.uint8, np.bool_
_NAMES = {
    "float64": np.float64,
    "itemgetter": operator.itemgetter,
    "ndarray": np.ndarray,
    "real": dict.fromkeys(_REALS, float),
}

_TEMPLATE = """
def make(arms, places, pack, low, high, slowly):
    {bind_arms}

    def row(arm, reward, propensities):
        try:
            kind = type(propensities)
            if kind is dict and len(propensities) == {size}:
                {from_dict}
            elif kind is list or kind is tuple:
                {targets} = propensities
            else:
                {targets} = propensities.tolist() if kind is ndarray else ()
            total = {total}
            if (
                (type(total) is float or type(total) is float64)  # not summed with fewer digits
                and total >= {least_sum!r}
                and (total <= 1.0 or (total <= {most_sum!r} and {none_above_one}))
                and ({all_likely} or ({none_negative} and {chosen} > {least!r}))
                and low <= (reward if type(reward) is float else real[type(reward)](reward)) <= high
            ):
                return pack(reward, places[arm], {values})
        except Exception:
            pass
        return slowly(arm, reward, propensities)

    return row
"""

Row = Callable[[Any, Any, Any], bytes]


def shortcut(
    design: Design, pack: Callable[..., bytes], low: float, high: float, slowly: Row
) -> Row:
    """A function that hands whatever it is unsure of to `slowly`, which has the rules."""
    places = {label: float(position) for label, position in design.positions.items()}
    return _maker(len(design.arms))(design.arms, places, pack, low, high, slowly)


@functools.cache
def _maker(size: int) -> Callable[..., Row]:
    parts = _each_named(size) if size <= _MOST_NAMED else _AS_A_VECTOR
    limits = {"least": MIN_PROPENSITY, "least_sum": LEAST_SUM, "most_sum": MOST_SUM}
    namespace: dict[str, Any] = dict(_NAMES)
    exec(_TEMPLATE.format(size=size, **limits, **parts), namespace)
    return namespace["make"]  # type: ignore[no-any-return]


def _each_named(size: int) -> dict[str, str]:
    def each(pattern: str, between: str) -> str:
        return between.join(pattern.format(arm) for arm in range(size))

    return {
        "bind_arms": f"{each('arm{}', ', ')} = arms",
        "from_dict": each("p{0} = propensities[arm{0}]", "; "),
        "targets": each("p{}", ", "),
        "values": each("p{}", ", "),
        "total": each("p{}", " + "),
        "none_above_one": each("p{} <= 1.0", " and "),
        "all_likely": each(f"p{{}} > {MIN_PROPENSITY!r}", " and "),
        "none_negative": each("p{} >= 0.0", " and "),
        "chosen": f"({each('p{}', ', ')})[int(places[arm])]",
    }


_AS_A_VECTOR = {
    "bind_arms": "in_arm_order = itemgetter(*arms)",
    "from_dict": "vector = in_arm_order(propensities)",
    "targets": "vector",
    "values": "*vector",
    "total": "sum(vector)",
    "none_above_one": "max(vector) <= 1.0",
    "all_likely": "False",
    "none_negative": "min(vector) >= 0.0",
    "chosen": "vector[int(places[arm])]",
}
