"""From valid events to running sums. `formulas` has the method as the paper gives it."""

from .accumulator import Accumulator
from .block import Block
from .buffer import Buffer
from .estimators import Summary
from .formulas import RATES, score, second_moments, two_point_rate, weight
from .moments import Moments, Stick, effective_count
from .pairs import MOST_ARMS_IN_PAIRS, Pair, PairSums, Side, comparison_rate
from .pooled_rewards import Pool
from .reward_totals import RewardTotals
