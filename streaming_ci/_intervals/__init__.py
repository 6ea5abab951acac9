"""Fixed-horizon and anytime intervals, read from the sums."""

from .anytime import anytime_method, contrast_sequence, value_sequence
from .boundaries import gamma_exponential_excess, normal_mixture_bound
from .comparisons import (
    compare,
    compare_pair,
    comparison_boundary,
    corrected_alpha,
    decisive_interval,
    final_interval,
    pair_sequence,
    verdict_of,
)
from .fixed_horizon import arm_estimate, contrast, interval_method, policy_estimate, single
from .margins import quantile
from .results import Comparison, Contrast, Estimate, Guardrail, Interval, Verdict
