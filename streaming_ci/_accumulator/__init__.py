"""From valid events to running sums. `formulas` has the method as the paper gives it."""

from .accumulator import Accumulator
from .adjustment import Adjustment
from .block import Block
from .formulas import RATES, score, second_moments, two_point_rate, weight
from .moments import Moments, Stick, effective_count
from .pair_index import MOST_ARMS_IN_PAIRS, PairIndex
from .pairs import comparison_rate
from .policy_sums import LOGGED
from .pooled_rewards import Pool
from .reward_totals import RewardTotals
from .summaries import Pair, Running, Side, Summary
