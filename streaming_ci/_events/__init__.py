"""The rules for an event, and valid events as rows and as columns."""

from .columns import Columns, check_columns
from .rules import REWARD, EventChecker, PerArm, WrongSum, finite
