"""From sources of batches to reports: `analyze(sources, merge_settings(keywords))`."""

from .analysis import analyze
from .merging import merge_settings
from .settings import Settings
