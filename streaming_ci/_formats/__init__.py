"""Turning what earlier releases stored into today's documents. The rest knows only today's.

A migration is a function of plain values, as JSON or MessagePack gives them. A field that a format
merely lacks needs none, if its default is right. This folder loads with the package, so it imports
nothing slow.
"""

from .experiments import upgraded_experiment
from .features import Features, features_of
from .joins import upgraded_join
from .kafka_state import upgraded_ledger
from .pickles import keep_old_modules
