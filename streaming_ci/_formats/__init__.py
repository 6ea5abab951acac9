"""Turning what earlier releases stored into today's documents. The rest knows only today's."""

from .experiments import upgraded_experiment
from .features import Features, features_of
