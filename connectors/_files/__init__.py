"""From a log file to reports."""

from .analysis import analyze_log
from .log import Log
from .options import ReadOptions, Request
from .parts import Part, find_parts
from .periods import read_periods
from .sample import read_sample
from .survey import Survey, surveys_of
