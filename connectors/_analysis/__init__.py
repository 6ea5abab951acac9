"""From sources of batches to reports: `analyze(sources, merge_settings(keywords))`."""

from .analysis import analyze
from .arm_detection import in_label_order
from .clustering import Clustering, Residuals
from .count_rows import count_column_of
from .labels import names_a_total
from .merging import merge_settings
from .repeated_units import names_a_unit
from .settings import Settings
