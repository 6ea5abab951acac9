"""What `streaming_ci` offers."""

from ._accumulator import two_point_rate
from ._base.errors import InvalidDesign, InvalidEvent, TooManyPending
from ._experiment import Experiment
from ._intervals import Comparison, Contrast, Estimate, Interval
from ._join import RewardJoin, UnitJoin
from ._report import Decision, Report
from ._targets import AverageDerivative, DirectContrast, MixtureValue, ScoreAccumulator
