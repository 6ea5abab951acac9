"""Deciding: the warnings, the standings, the winner and the race. `assess` gives them all."""

from .assessment import Assessment, assess, standings_of
from .counts import Counts, UnitCounts
from .facts import NOTABLE_SHARE
from .guardrails import judged_comparisons
from .race import next_allocation, race_weights
from .standings import Decision, Standings, fixed_split, is_proved
from .warnings import WARNINGS, Caution, blocks_contrasts, caution
