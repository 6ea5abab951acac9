"""From experiments' events to their rows, joined and in assignment order."""

from .grouping import grouped, pipeline_for
from .pipeline import GRACE, Pipeline, SavedPipeline
