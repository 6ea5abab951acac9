"""The kinds of array that the stages pass on."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

# Added to a denominator that is zero only where its numerator is.
TINY = 1e-300
