"""What is made of reports once they exist: a history, and the report of a split experiment."""

from .history import History, next_slot_step, slot
from .restating import anytime_alone, with_arm_names
from .split import Difference, as_split, is_split, without_intervals
