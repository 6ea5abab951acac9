"""What `streaming_ci` offers."""

from ._accumulator import two_point_rate
from ._base.errors import InvalidDesign, InvalidEvent, TooManyPending
from ._decision import Decision
from ._experiment import Experiment
from ._intervals import Comparison, Contrast, Estimate, Interval
from ._join import RewardJoin, UnitJoin
from ._report import Report
from ._targets import AverageDerivative, DirectContrast, MixtureValue, ScoreAccumulator
