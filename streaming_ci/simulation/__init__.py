"""Simulated bandits, and studies of how each method does on them."""

from ._bandit import Bandit, Log
from ._study import Performance, Study, study

__all__ = ["Bandit", "Log", "Performance", "Study", "study"]
