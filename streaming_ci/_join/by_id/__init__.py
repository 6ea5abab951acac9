"""The join by id: an id names one assignment, and its first reward wins."""

from .matcher import IdMatcher
from .reward_join import RewardJoin
