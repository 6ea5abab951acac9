"""Fixed-horizon and anytime intervals, read from the sums."""

from .anytime import anytime_method, arm_sequence, contrast_sequence
from .boundaries import gamma_exponential_excess, normal_mixture_bound
from .fixed_horizon import (
    Contrast,
    Estimate,
    Interval,
    arm_estimate,
    contrast,
    interval_method,
    single,
)
