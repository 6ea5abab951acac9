"""Which sums a metric has."""

from .._design import MEAN, Design
from .contextual import ContextualSums
from .dispersed import DispersedSums
from .mean import MeanSums
from .metric_sums import MetricSums, Setup
from .plain import PlainMeanSums, PlainRatioSums
from .ratio import RatioSums

# Under the names that `_design/kinds.py` gives them.
SUMS: dict[str, type[MetricSums]] = {
    MEAN: MeanSums,
    "ratio": RatioSums,
}
# The kinds that have plain estimates under a fixed split.
PLAIN_SUMS: dict[str, type[MetricSums]] = {
    MEAN: PlainMeanSums,
    "ratio": PlainRatioSums,
}


def sums_for(design: Design, setup: Setup) -> MetricSums:
    """Make empty sums for the design's primary metric."""
    if design.contextual:
        return ContextualSums(design, setup)
    if setup.dispersion is not None:
        return DispersedSums(design, setup)
    kind = design.primary_metric.kind
    if kind in PLAIN_SUMS and _may_be_plain(design, setup):
        return PLAIN_SUMS[kind](design, setup)
    return SUMS[kind](design, setup)


def _may_be_plain(design: Design, setup: Setup) -> bool:
    """Say whether it is a plain A/B test, or one that a change of settings could make plain."""
    if design.split is None or not design.takes("comparisons"):
        return False
    return setup.features.plain_estimates and not setup.predicted
