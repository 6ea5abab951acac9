"""Running sums, the parts of an experiment's state. `formulas` has the paper's method."""

from .adjustment import Adjustment, next_refit
from .block import Block
from .estimators import ESTIMATORS, Aipw, Estimator
from .formulas import RATES, score, second_moments, two_point_rate, weight
from .group_moments import GroupMoments, Sample
from .moments import Moments, Stick, effective_count
from .pair_index import MOST_ARMS_IN_PAIRS, PairIndex
from .pairs import PairSums, comparison_rate, overlap_of
from .policy_sums import LOGGED, Policy, PolicySums
from .pooled_rewards import Pool, PooledRewards
from .propensity_monitor import PropensityMonitor
from .reward_sums import RewardSums
from .reward_totals import RewardTotals
from .saving import Saveable
from .segment_plug_ins import SegmentPlugIns
from .summaries import Overlap, Pair, Running, Side, Summary, WeightedSum
