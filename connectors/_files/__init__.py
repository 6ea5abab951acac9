"""From a log file to reports."""

from .analysis import analyze_log
from .options import ReadOptions
from .source import Source
