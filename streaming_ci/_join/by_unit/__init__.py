"""The join for units: each counts once, with what it did after its first exposure."""

from .cohort import Cohort, SavedCohort
from .digests import NO_DIGEST, digests_of
from .events import UnitEvents
from .matcher import UnitMatcher
from .metric_rules import MetricRule, OneOf
from .no_arm import NO_ARM, is_no_arm
from .stream import UnitStream
from .unit_join import UnitJoin
