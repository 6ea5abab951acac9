"""Valid confidence intervals for bandit experiments, updated event by event."""

from ._accumulator.formulas import two_point_rate
from ._base.errors import InvalidDesign, InvalidEvent, TooManyPending
from ._experiment import Experiment
from ._intervals.fixed_horizon import Contrast, Estimate, Interval
from ._join.reward_join import RewardJoin
from ._report.document import Report
from ._targets.combinations import AverageDerivative, DirectContrast, MixtureValue
from ._targets.scores import ScoreAccumulator

__version__ = "1.0.0"

__all__ = [
    "AverageDerivative",
    "Contrast",
    "DirectContrast",
    "Estimate",
    "Experiment",
    "Interval",
    "InvalidDesign",
    "InvalidEvent",
    "MixtureValue",
    "Report",
    "RewardJoin",
    "ScoreAccumulator",
    "TooManyPending",
    "__version__",
    "two_point_rate",
]
