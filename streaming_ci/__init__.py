"""Valid confidence intervals for bandit experiments, updated event by event."""

from . import _pickles
from ._accumulator import two_point_rate
from ._base.errors import InvalidDesign, InvalidEvent, TooManyPending
from ._experiment import Experiment
from ._intervals import Comparison, Contrast, Estimate, Interval
from ._join import RewardJoin, UnitJoin
from ._report import Decision, Report
from ._targets import AverageDerivative, DirectContrast, MixtureValue, ScoreAccumulator

__version__ = "1.1.0"

__all__ = [
    "AverageDerivative",
    "Comparison",
    "Contrast",
    "Decision",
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
    "UnitJoin",
    "__version__",
    "two_point_rate",
]
