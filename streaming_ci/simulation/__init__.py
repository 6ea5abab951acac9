"""Simulated bandits, and studies of how each method does on them."""

from ._bandit import Bandit, Log
from ._results import Performance, Study
from ._study import study

__all__ = ["Bandit", "Log", "Performance", "Study", "study"]
