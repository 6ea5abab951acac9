"""The kinds of metric. Each folds a block, saves itself and gives its own estimates."""

from .choosing import sums_for
from .metric_sums import Dispersion, Inflation, MetricSums, Setup
from .policies import PolicyEstimates
