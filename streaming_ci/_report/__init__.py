"""The report: the document, its warnings, and how it reads in words and tables."""

from .building import build_report, comparison, contrast_row, standings_of
from .cells import by_names, decimals, for_people, share_text
from .decision import Standings
from .document import (
    ArmRow,
    Caution,
    ContrastRow,
    Counts,
    Decision,
    Document,
    MetricRows,
    PolicyRow,
    SegmentRows,
    UnitCounts,
)
from .metric_views import as_own_report, guardrails_of, metric_caption
from .race import next_allocation, race_weights, way_out, weights_from
from .report import Report
from .tables import aligned, all_tables, as_text, policy_tables, ranked_arms, shows_contrasts
from .warnings import NOTABLE_SHARE, caution
from .wording import (
    drift_note,
    headline,
    interval_notes,
    policy_findings,
    savings_note,
    span_note,
    undecided_note,
    warning_groups,
)
