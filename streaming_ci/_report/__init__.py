"""The report: the document, its warnings, and how it reads in words and tables."""

from .building import build_report, contrast_row
from .document import ArmRow, Caution, ContrastRow, Counts
from .report import Report
from .tables import aligned, as_text, decimals
from .warnings import caution
from .wording import headline, interval_notes, warning_groups
