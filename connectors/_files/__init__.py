"""From a log file to reports."""

from .analysis import analyze_log
from .options import Among, ReadOptions
from .sample import read_sample
from .source import Source
