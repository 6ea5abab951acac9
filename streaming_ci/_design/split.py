"""A split of the traffic that is set in advance, as in a feature flag, and may change by date."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._base.arrays import Floats, Indices, Mask, Whole
from .._base.errors import InvalidDesign, InvalidEvent
from .._base.limits import Label, number
from .._base.text import listing, quote
from .._base.times import DAWN, DAY, NEVER, instant, iso

_MOST_WEIGHTS = 5_000_000
_LONGEST_PERIOD = 3650 * DAY
_ROUNDING = 0.01  # of a probability, as a share of it
_FORMS = '"even", a weight for each arm, or a list of { from = TIME, weights = {...} }'


@dataclass(frozen=True)
class Split:
    """Each period's start and weights. A first period with no date starts at DAWN."""

    starts: tuple[int, ...]
    weights: tuple[dict[str, float], ...]

    @classmethod
    def checked(cls, given: Any, arms: Sequence[Label]) -> Self:
        """An even split is over these arms, and stays so if more are added."""
        labels = list(map(str, arms))
        if isinstance(given, cls):
            periods = [(start, own) for start, own in zip(given.starts, given.weights, strict=True)]
        elif isinstance(given, list | tuple) and given:
            periods = list(map(_period, given))
        else:
            periods = [(DAWN, given)]
        if len(periods) * len(labels) > _MOST_WEIGHTS:
            raise InvalidDesign(f"split has over {_MOST_WEIGHTS:,} weights, which is the limit")
        starts = tuple(start for start, _ in periods)
        if any(later <= start for start, later in itertools.pairwise(starts)):
            raise InvalidDesign("each entry of split after the first needs a later time in from")
        return cls(starts, tuple(_weights(own, labels) for _, own in periods))

    @property
    def arms(self) -> list[str]:
        return list({arm: None for own in self.weights for arm in own})

    def save(self) -> list[dict[str, Any]]:
        starts = (None if start == DAWN else iso(start) for start in self.starts)
        return [{"from": at, "weights": own} for at, own in zip(starts, self.weights, strict=True)]

    def table(self, arms: Sequence[Label]) -> Floats:
        """The probabilities, by period and arm."""
        weights = np.array([[own.get(str(arm), 0.0) for arm in arms] for own in self.weights])
        shares: Floats = weights / weights.sum(axis=1, keepdims=True)
        return shares

    def periods(self, times: Whole) -> Indices:
        """The last that had begun at each time, or -1."""
        return np.searchsorted(self.starts, times, "right") - 1

    def period(self, time: int, latest: int) -> int:
        """Of an event from between these times, which are DAWN if it has none."""
        if self.starts == (DAWN,):
            return 0
        if time == DAWN:
            raise InvalidEvent("there is no timestamp, to find the period of the split by")
        period, last = self.periods(np.array([time, latest])).tolist()
        if period < 0:
            raise InvalidEvent(f"{iso(time)} is before the first period of the split")
        if period != last:
            raise InvalidEvent("there is only a date, and the split changed during that day")
        if self.starts[period] != DAWN and time - self.starts[period] > _LONGEST_PERIOD:
            raise InvalidEvent(
                f"{iso(time)} is over ten years after its period began; write the periods' starts "
                "as ISO times, and not as a spreadsheet's day numbers"
            )
        return int(period)

    def parts_from(self, other: Self, arms: Sequence[Label]) -> int:
        """The first time at which the two give other probabilities, or NEVER."""
        times = np.array(sorted({*self.starts, *other.starts}))
        own, others = (
            np.vstack((each.table(arms), np.zeros(len(arms))))[each.periods(times)]
            for each in (self, other)
        )
        return int(times[~np.isclose(own, others, 1e-12, 0.0).all(axis=1)].min(initial=NEVER))


def follows(propensities: Floats, shares: Floats) -> Mask:
    """Say whether logged probabilities are a split's, up to rounding. Arms are on the last axis."""
    return np.asarray((np.abs(propensities - shares) <= _ROUNDING * shares).all(axis=-1))


def _period(entry: Any) -> tuple[int, Any]:
    if not isinstance(entry, Mapping) or entry.keys() - {"from"} != {"weights"}:
        raise InvalidDesign(f"split must be {_FORMS}, and has {quote(entry)}")
    try:
        return DAWN if entry.get("from") is None else instant(entry["from"]), entry["weights"]
    except InvalidEvent as error:
        raise InvalidDesign(f"split: {error}") from None


def _weights(given: Any, arms: list[str]) -> dict[str, float]:
    if isinstance(given, str) and given == "even":
        return dict.fromkeys(arms, 1.0)
    if not isinstance(given, Mapping):
        raise InvalidDesign(f"split must be {_FORMS}, not {quote(given)}")
    weights = {str(arm): number(f"the weight of {quote(arm)}", given[arm]) for arm in given}
    if strangers := sorted({arm for arm in weights if weights[arm]}.difference(arms)):
        raise InvalidDesign(f"split names {listing(strangers)}, but the arms are {listing(arms)}")
    if min(weights.values(), default=0.0) < 0 or not any(weights.values()):
        raise InvalidDesign("the weights of a split must be at least 0, and not all 0")
    return weights
