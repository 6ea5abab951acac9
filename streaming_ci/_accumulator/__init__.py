"""From valid events to running sums. `formulas` has the method as the paper gives it."""

from .accumulator import Accumulator
from .block import Block
from .buffer import Buffer
from .estimators import Summary
from .formulas import RATES, two_point_rate
from .moments import Moments, Stick, effective_count
from .reward_totals import RewardTotals
