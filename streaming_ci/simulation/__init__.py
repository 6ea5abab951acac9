"""Simulated bandits, studies of how each method does on them, and plans."""

from ._bandit import Bandit, Log
from ._plan import Plan, plan
from ._results import Decisions, Performance, Study
from ._study import study

__all__ = ["Bandit", "Decisions", "Log", "Performance", "Plan", "Study", "plan", "study"]
