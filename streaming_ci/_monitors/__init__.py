"""Sums that serve the checks alone: what a report could not work out afterwards."""

from .monitors import Monitors
from .pull_balance import FALSE_ALARM, Pulls, is_beyond_chance
