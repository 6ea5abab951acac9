"""The anytime interval for a policy's average value so far, or for a difference of two.

With bounds it is the empirical-Bernstein sequence of Waudby-Smith, Wu, Ramdas, Karampatziakis and
Mineiro (2022), which needs no floor under the probabilities.
"""

import math

from .._accumulator import Pool, Running
from .._design import Design
from .boundaries import gamma_exponential_bound, normal_mixture_bound
from .margins import widest
from .results import Interval

# An asymptotic sequence trusts the sample variance from this many rewards on.
FEWEST_REWARDS = 10


def policy_sequence(design: Design, sums: Running, pool: Pool | None, alpha: float) -> Interval:
    # Tightest at about the variance that an even split has by the horizon.
    even_split = max(design.horizon, 100) * len(design.arms)
    if design.reward_bounds is None:
        if pool is None or min(pool.freedom, sums.steps) < FEWEST_REWARDS or not sums.moments:
            return Interval()
        deviation = math.sqrt(max(sums.surprise_squares / sums.moments, pool.variance))
        radius = (
            deviation * normal_mixture_bound(sums.moments, alpha, v_opt=even_split) / sums.steps
        )
        return Interval(*widest([(sums.centre - radius, sums.centre + radius)]))
    down, up = (
        gamma_exponential_bound(squares, alpha / 2, v_opt=even_split / 4, c=sums.scale) / sums.steps
        for squares in sums.end_squares
    )
    low, high = design.reward_bounds
    start, least = (low, 0.0) if sums.is_single else (0.0, -1.0)
    # A few very large ratios can put the two scores' means in either order.
    ends = sorted(min(max(end, least), 1.0) for end in (sums.ends[0] - down, sums.ends[1] + up))
    return Interval(*widest([(start + (high - low) * ends[0], start + (high - low) * ends[1])]))
