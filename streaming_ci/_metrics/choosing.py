"""Which sums a metric has."""

from .._design import MEAN, Design
from .contextual import ContextualSums
from .mean import MeanSums
from .metric_sums import MetricSums, Setup
from .ratio import RatioSums

# Under the names that `_design/kinds.py` gives them.
SUMS: dict[str, type[MetricSums]] = {
    MEAN: MeanSums,
    "ratio": RatioSums,
}


def sums_for(design: Design, setup: Setup) -> MetricSums:
    """Make empty sums for the design's primary metric."""
    if design.contextual:
        return ContextualSums(design, setup)
    return SUMS[design.primary_metric.kind](design, setup)
