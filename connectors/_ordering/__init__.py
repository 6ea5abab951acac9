"""From one experiment's events to its rows, joined and in assignment order."""

from .pipeline import GRACE, Pipeline, SavedPipeline
