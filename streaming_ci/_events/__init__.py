"""The rules for an event, and valid events as rows and as columns."""

from .columns import Columns, check_columns
from .metric_rules import checker_for
from .rules import REWARD, EventChecker, GivenReward, PerArm, Reward, WrongSum, finite
