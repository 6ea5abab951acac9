"""Numbers that a schema stores in 32 bits."""

import numpy as np


def as_written(value: float) -> float:
    """The shortest decimal with those bits, or else a reward of 0.1 would pass a bound of 0.1."""
    return float(str(np.float32(value)))
