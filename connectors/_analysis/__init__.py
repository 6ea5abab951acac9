"""From a log's batches to reports."""

from .analysis import analyze_log
from .log import Log
from .periods import read_periods
from .settings import ReadOptions, Request
