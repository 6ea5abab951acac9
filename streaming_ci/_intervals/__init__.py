"""Fixed-horizon and anytime intervals, read from the sums."""

from .anytime import anytime_method, arm_sequence, contrast_sequence
from .boundaries import gamma_exponential_excess, normal_mixture_bound
from .comparisons import (
    compare,
    comparison_boundary,
    corrected_alpha,
    decisive_interval,
    final_interval,
    verdict_of,
)
from .fixed_horizon import arm_estimate, contrast, interval_method, single
from .results import Comparison, Contrast, Estimate, Guardrail, Interval, Verdict
