"""The estimates that a metric's policy sums give, for the policies that the log can speak for."""

from collections.abc import Sequence

from .._accumulator import LOGGED, Pair, Policy, Summary
from .._intervals import Estimate, Interval, single
from .metric_sums import MetricSums

_WHOLE_SEGMENT = 0.99  # the first events come before every arm has a reward


class PolicyEstimates:
    """Reads a metric that has policy sums. A policy is an arm's position, a name or LOGGED."""

    def __init__(self, metric: MetricSums) -> None:
        assert metric.policies is not None
        self._metric = metric
        self.sums = metric.policies

    def supports(self, policy: Policy) -> bool:
        """Say whether the log speaks for the policy among every kind of unit."""
        if isinstance(policy, str):
            place = self._metric.design.policies.index(policy)
            unsupported_steps = self.sums.agreement.item(2, place)
            return not unsupported_steps
        return policy == LOGGED or self._metric.supports(policy)

    def summary(self, policy: Policy) -> Summary | None:
        return self.sums.summary(policy) if self.supports(policy) else None

    def estimate(self, policy: Policy) -> Estimate:
        comparer = self._metric.comparer()
        return single(self.summary(policy), "student", comparer.design.level, comparer.pool)

    def sequences(self, policies: Sequence[Policy], alpha: float) -> list[Interval]:
        """Give the anytime interval of each one's average value so far."""
        sums = [self.sums.running(each) if self.supports(each) else None for each in policies]
        comparer = self._metric.comparer()
        return comparer.boundary.intervals(sums, comparer.pooled_variance, alpha)

    def pair(self, policy: Policy, other: Policy, segment: int | None = None) -> Pair | None:
        supported = self.supports(policy) and self.supports(other)
        if segment is not None and not supported:  # it may be masked only in the other segments
            supported = self.sums.share_in_play(policy, other, segment) >= _WHOLE_SEGMENT
        if not supported:
            return None
        return self.sums.pair(policy, other, self._metric.step, segment)
