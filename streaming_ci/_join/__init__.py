"""Bringing rewards that come later back into assignment order."""

from .actions import MetricRule, OneOf
from .by_id import IdMatcher
from .by_unit import UnitMatcher
from .digests import NO_DIGEST, digests_of
from .matching import Matcher, Release
from .reward_join import RewardJoin
from .rules import (
    ID_MEMORY,
    MAX_ID,
    MAX_PENDING,
    MAX_UNITS,
    JoinRules,
    check_id,
    check_max_units,
    optional_id,
    plain_id,
)
from .unit_events import EVERYONE, UnitEvents
from .unit_join import UnitJoin
