"""Fixed-horizon and anytime intervals, as formulas over summaries of the sums."""

from .anytime import Boundary, NormalMixture, boundary_for, trusted_variance
from .boundaries import gamma_exponential_excess, normal_mixture_bound
from .comparisons import Comparer, corrected_alpha, final_interval, verdict_of
from .fixed_horizon import contrast, single
from .margins import quantile
from .results import Comparison, Contrast, Estimate, Guardrail, Interval, Verdict
