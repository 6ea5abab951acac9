"""Bringing rewards that come later back into assignment order."""

from .matching import ID_MEMORY, MAX_ID, MAX_PENDING, JoinRules, Matcher, SavedMatcher, check_id
from .reward_join import RewardJoin
