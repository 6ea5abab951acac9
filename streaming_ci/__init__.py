"""Valid confidence intervals for bandit experiments, updated event by event."""

from ._errors import InvalidDesign, InvalidEvent, TooManyPending
from ._experiment import Experiment
from ._intervals import Contrast, Estimate, Interval
from ._join import RewardJoin
from ._report import Report
from ._scores import ScoreAccumulator
from ._targets import AverageDerivative, DirectContrast, MixtureValue
from ._weights import two_point_rate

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
