"""The join for units: each counts once, with what it did after its first exposure."""

from .digests import NO_DIGEST, digests_of
from .events import EVERYONE, UnitEvents
from .matcher import UnitMatcher
from .metric_rules import MetricRule, OneOf
from .unit_join import UnitJoin
