"""Sums that serve the checks alone: what a report could not work out afterwards."""

from .time_span import TimeSpan
