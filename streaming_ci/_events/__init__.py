"""The rules for an event, and valid events as rows and as columns."""

from .columns import Columns, check_columns, with_context
from .metric_rules import checker_for
from .rules import REWARD, Choices, EventChecker, GivenReward, PerArm, Reward, WrongSum, finite
from .segments import Segments
