"""The rules for an event, and valid events as rows and as columns."""

from .columns import (
    Columns,
    check_columns,
    invalid_events,
    invalid_rewards,
    invalid_rows,
    with_context,
)
from .metric_rules import checker_for
from .rules import (
    REWARD,
    Choices,
    Covariates,
    EventChecker,
    GivenReward,
    OutOfPlay,
    PerArm,
    Reward,
    WrongSum,
)
from .segments import Segments
from .values import as_float, covariate, finite
