"""Bringing rewards that come later back into assignment order."""

from .by_id import IdMatcher, RewardJoin
from .by_unit import (
    NO_ARM,
    NO_DIGEST,
    Cohort,
    MetricRule,
    OneOf,
    SavedCohort,
    UnitEvents,
    UnitJoin,
    UnitMatcher,
    UnitStream,
    digests_of,
    is_no_arm,
)
from .matching import Matcher, Release
from .rules import ID_MEMORY, MAX_PENDING, MAX_UNITS, JoinRules, check_max_units
