"""The mean reward of giving everyone an arm, where the probabilities depend on the unit."""

import math

from .._accumulator import Pool, RewardSums, Summary
from .._intervals import Interval
from .mean import MeanSums
from .policies import PolicyEstimates

# An arm that comes back into play more often than this is masked by the unit.
MOST_RETURNS = 10


class ContextualSums(MeanSums):
    """AIPW with weights from earlier steps alone. Each arm is a policy among the others."""

    def _reward_sums(self) -> RewardSums:
        return RewardSums(self.design, estimator=None, pairs=None)

    def _needs_lagged_weights(self) -> bool:
        return True

    def summary(self, arm: int) -> Summary | None:
        return PolicyEstimates(self).summary(arm)

    def _estimates_proportions(self) -> bool:
        return False

    def sequences(self, alpha: float) -> list[Interval]:
        return PolicyEstimates(self).sequences(range(len(self.design.arms)), alpha)

    def borrowed_pool(self) -> Pool | None:
        """Give all arms' spread whatever the rewards are: any arm may starve among some units."""
        return self.pool() if self.design.interval == "auto" else None

    def contrast_is_comparison(self, arm: int, baseline: int) -> bool:
        return self.is_compared(arm, baseline)

    def covariance(self, arm: int, other: int) -> float:
        """Give the worst that predictions could do, since they tie the arms' scores together."""
        first, second = self.summary(arm), self.summary(other)
        if first is None or second is None or not self._is_adjusted:
            return 0.0
        return -math.sqrt(first.variance * second.variance)

    @property
    def can_show_drift(self) -> bool:
        """An arm's own rewards move as the policy learns whom to give it to."""
        return False

    def supports(self, arm: int) -> bool:
        """An arm that is out of play for a while leaves out a period, and not a kind of unit."""
        return self.setup.monitor.returns.item(arm) <= MOST_RETURNS

    def share_left_out(self, arm: int) -> float:
        assert self.policies is not None
        return 0.0 if self.summary(arm) is None else 1.0 - self.policies.share_in_play(arm)
