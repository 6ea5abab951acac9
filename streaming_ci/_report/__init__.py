"""Showing: the report's document, and how it reads in words and tables."""

from .._decision import Caution, Counts  # where pickles of release 1.0 look
from .blocked import as_shown, blocking, faults, is_too_early, withholds_comparisons
from .building import build_report, comparison, contrast_row
from .cells import by_names, decimals, for_people, share_text
from .document import ArmRow, ContrastRow, Document, MetricRows, PolicyRow, SegmentRows
from .metric_views import as_own_report, guardrails_of, metric_caption
from .report import Report
from .tables import aligned, all_tables, as_text, policy_tables, ranked_arms, shows_contrasts
from .wording import (
    blocked_note,
    causes,
    drift_note,
    headline,
    interval_notes,
    is_plain,
    policy_findings,
    savings_note,
    span_note,
    undecided_note,
    warning_groups,
)
