"""The report: the document, its warnings, and how it reads in words and tables."""

from .building import build_report, comparison, contrast_row
from .document import (
    ArmRow,
    Caution,
    ContrastRow,
    Counts,
    Decision,
    Document,
    MetricRows,
    UnitCounts,
)
from .metric_views import as_own_report, metric_caption
from .report import Report
from .tables import aligned, all_tables, as_text, decimals, for_people, ranked_arms, shows_contrasts
from .warnings import caution
from .wording import drift_note, headline, interval_notes, warning_groups
