"""Student's and Wilson's margins around one value, and how two combine in a difference or ratio."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

from scipy import special

from .._accumulator import Pool, Side, Summary
from .._base.arrays import TINY

Ends = tuple[float, float]


class Margins(NamedTuple):
    centre: float
    down: float
    up: float

    @property
    def ends(self) -> Ends:
        return self.centre - self.down, self.centre + self.up


@functools.lru_cache(maxsize=8)
def quantile(level: float, freedom: float = math.inf) -> float:
    tail = (1.0 - level) / 2.0
    return -float(special.ndtri(tail) if freedom == math.inf else special.stdtrit(freedom, tail))


def two_sided(statistic: float, freedom: float = math.inf) -> float:
    tail = special.ndtr(-statistic) if freedom == math.inf else special.stdtr(freedom, -statistic)
    return 2.0 * float(tail)


def welch(arm: Summary | Side, baseline: Summary | Side) -> float:
    share = arm.variance / (arm.variance + baseline.variance)
    return 1.0 / (share**2 / arm.freedom + (1.0 - share) ** 2 / baseline.freedom)


class Proportion(NamedTuple):
    """A value as a share of a range, as if it came from so many trials of a coin."""

    value: float
    trials: float
    low: float = 0.0
    width: float = 1.0

    def wilson(self, z: float) -> Margins:
        q, pull = min(max((self.value - self.low) / self.width, 0.0), 1.0), z * z / self.trials
        centre = (q + pull / 2.0) / (1.0 + pull)
        radius = math.sqrt(pull * q * (1.0 - q) + pull * pull / 4.0) / (1.0 + pull)
        # Rounding must not push an end past q or out of [0, 1].
        down, up = min(max(q - centre + radius, 0.0), q), min(max(centre + radius - q, 0.0), 1 - q)
        return Margins(self.low + self.width * q, self.width * down, self.width * up)


def pooled(value: float, leverage: float, pool: Pool | None) -> Proportion | None:
    """A starved arm has usually missed its rare large rewards, so it borrows all arms' spread."""
    if pool is None:
        return None
    coin = (pool.mean - pool.low) * (pool.high - pool.mean)
    trials = coin / (pool.variance * leverage + TINY)
    usable = 1e-100 < trials < math.inf
    return Proportion(value, trials, pool.low, pool.high - pool.low) if usable else None


def difference(arm: Margins, baseline: Margins) -> Ends:
    """Newcombe's rule."""
    down, up = math.hypot(arm.down, baseline.up), math.hypot(arm.up, baseline.down)
    return Margins(arm.centre - baseline.centre, down, up).ends


def ratio(arm: Margins, baseline: Margins) -> Ends | None:
    """The r for which Newcombe's rule cannot tell `arm` from r times a positive `baseline`."""
    if not baseline.centre > baseline.down:
        return None
    _, down, up = (each / baseline.centre for each in baseline)

    def lowest(centre: float, margin: float) -> float:
        against = up if centre > margin else down
        product = (centre - margin) * (centre + margin)
        spread = math.sqrt(max(margin * margin + against * against * product, 0.0))
        return product / (centre + spread) if centre > 0 else (centre - spread) / (1 - down * down)

    centre, below, above = (each / baseline.centre for each in arm)
    ends = lowest(centre, below), -lowest(-centre, above)
    return ends if all(map(math.isfinite, ends)) else None


def newcombe_p(arm: Proportion, baseline: Proportion) -> float:
    """One minus the level at which Newcombe's interval just touches zero."""
    behind, ahead = sorted((arm, baseline))
    low, high = 0.0, 40.0  # the normal tail is 0.0 from there on
    while high - low > 1e-13:
        z = (low + high) / 2.0
        is_apart = difference(ahead.wilson(z), behind.wilson(z))[0] > 0.0
        low, high = (z, high) if is_apart else (low, z)
    return two_sided(low)


def widest(intervals: Iterable[Ends]) -> tuple[float | None, float | None]:
    """The further of their ends on each side. One of no width counts as absent."""
    real = [ends for ends in intervals if ends[0] < ends[1]]
    return (min(real)[0], max(upper for _, upper in real)) if real else (None, None)
