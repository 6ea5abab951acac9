"""Checking one event, and packing it as a row for the kernel.

A row is little-endian doubles: the reward (one for each metric), the arm's position and K
propensities (NaN where not logged). If the experiment has them, K probabilities of each named
policy, the segment's number, the time in microseconds, the covariates and histories or else K
predictions follow. A missing time or covariate is NaN. Without its reward it is an assignment.
Kafka state stores these bytes, so the layout is part of the stored format.
"""

import itertools
import math
import numbers
import operator
import struct
from collections.abc import Mapping, Sequence, Set
from typing import Any, SupportsFloat

import numpy as np

from .._base.arrays import Floats
from .._base.errors import InvalidEvent
from .._base.limits import LEAST_SUM, MAX_REWARD, MIN_PROPENSITY, MOST_SUM, Label, accepted
from .._base.text import listing, quote
from .._base.times import DAWN, Timestamp, instant, is_date, latest_possible
from .._design import Design
from .context import ContextChecker
from .segments import Segments
from .values import finite

REWARD = struct.Struct("<d")
GivenReward = SupportsFloat | Mapping[str, SupportsFloat]
Reward = float | tuple[float, ...]
PerArm = Mapping[Any, float] | Sequence[float] | Floats
Covariates = Mapping[str, SupportsFloat | None]
Choices = Mapping[str, Label | PerArm]
_LEFT_OUT = object()


class WrongSum(InvalidEvent):
    """Propensities that do not sum to 1."""


class OutOfPlay(InvalidEvent):
    """An arm that was pulled with probability 0."""


class EventChecker:
    """The rules for the events of one design. It began with `fewest_arms`, if some were added."""

    def __init__(
        self, design: Design, fewest_arms: int | None = None, segments: Segments | None = None
    ) -> None:
        self.design = design
        self.context = ContextChecker(design, segments or Segments(), self._distribution)
        self.has_context = bool(
            design.policies or design.segments or design.has_times or design.covariate_count
        )
        self.reward_size = REWARD.size * len(design.measured)
        self.fewest_arms = fewest_arms or len(design.arms)
        self._low, self._high = accepted(*design.reward_bounds or (-MAX_REWARD, MAX_REWARD))
        self._size = len(design.arms)
        self._pack = struct.Struct(f"<{self._size + 2}d").pack
        self._positions = design.positions
        self._in_arm_order = operator.itemgetter(*design.arms)
        self.any_value = design.interval != "wilson"
        # For each metric: a reward that is valid, and the most that it counts for.
        self.stand_in = [min(max(0.0, each.limits[0]), each.limits[1]) for each in design.measured]
        self.caps = [math.inf if each.cap is None else each.cap for each in design.measured]

    def row(self, arm: Any, reward: Any, propensities: Any) -> bytes:
        """The event as a row, or InvalidEvent."""
        try:
            position, vector, total = self._positions[arm], propensities, 0.0
            if type(vector) is dict:
                in_arm_order = self._in_arm_order  # Python is slow to call it as if a method
                vector = in_arm_order(vector)
            elif type(vector) is not list and type(vector) is not tuple:
                if type(vector) is float and MIN_PROPENSITY <= vector <= 1.0:
                    return self._chosen_only(position, reward, vector)
                vector = vector.tolist() if type(vector) is np.ndarray else [None]
            for each in vector:
                # One that is no probability spoils the total, and the error then names it.
                total += each if each >= 0.0 and each <= 1.0 else math.nan
            # Floats of other kinds would have been summed with fewer digits.
            plain = type(total) is float or type(total) is np.float64
        except (KeyError, TypeError, ValueError, ArithmeticError):
            plain = False
        if not plain or len(propensities) != self._size:
            return self._read(arm, reward, propensities)
        if not LEAST_SUM <= total <= MOST_SUM:
            raise _not_probabilities(vector)
        if vector[position] <= MIN_PROPENSITY and float(vector[position]) < MIN_PROPENSITY:
            raise OutOfPlay(
                f"arm {quote(self.design.arms[position])} was pulled with propensity "
                f"{vector[position]:g}; a pulled arm's cannot be zero or below {MIN_PROPENSITY:g}"
            )
        return self._pack(self.reward(reward), position, *vector)

    def reward(self, reward: Any) -> float:
        value = reward if type(reward) is float else finite("reward", reward)
        if not self._low <= value <= self._high:
            bounds = f"[{self._low:g}, {self._high:g}]"
            raise InvalidEvent(
                f"reward {finite('reward', value)!r} is outside reward_bounds {bounds}"
            )
        if not self.any_value and value not in (0.0, 1.0):
            raise InvalidEvent(f"reward {value!r} is not 0 or 1, which interval 'wilson' needs")
        return value

    def packed(self, reward: Any) -> bytes:
        """What goes before an assignment, to make it a row."""
        return REWARD.pack(self.reward(reward))

    def default(self, reward: Any) -> Reward:
        """A reward that stands in for missing ones. One number will do for every metric."""
        return self.reward(reward)

    def assignment(self, arm: Any, propensities: Any) -> bytes:
        """A row without its reward."""
        return self.row(arm, self.stand_in[0], propensities)[REWARD.size :]

    def by_split(self, timestamp: Timestamp | None = None) -> list[float]:
        """The propensities of an event that has none of its own."""
        if (split := self.design.split) is None:
            raise InvalidEvent("the event needs propensities, since the experiment has no split")
        time = DAWN if timestamp is None else instant(timestamp)
        period = split.period(time, latest_possible(time, is_date(timestamp)))
        vector: list[float] = self.design.split_table[period].tolist()
        return vector

    def extras(
        self,
        predictions: Any,
        policies: Any,
        segment: Any,
        covariates: Any,
        time: int | None = None,
    ) -> bytes:
        """What goes after a row's propensities. It may admit a new segment, so call it last."""
        predicted = b"" if predictions is None else self.predicted(predictions)
        if self.has_context or not (policies is None and segment is None and covariates is None):
            return self.context.packed(policies, segment, covariates, time) + predicted
        return predicted

    def predicted(self, predictions: Any) -> bytes:
        self.allow_predictions()
        given = self._per_arm("predictions", predictions)
        self._refuse_gaps("predictions", given)
        return struct.pack(f"<{self._size}d", *(finite("prediction", each) for each in given))

    def row_size(self, predicted: bool) -> int:
        design = self.design
        per_arm = 1 + len(design.policies) + predicted
        others = 1 + design.segments + design.has_times + design.covariate_count
        return self.reward_size + REWARD.size * (others + self._size * per_arm)

    def widened(self, rows: bytes, predicted: bool, size: int | None = None) -> bytes:
        """A row, or several of that size, with zeros for any arms that were added after them."""
        vectors, size = 1 + len(self.design.policies), size or len(rows)
        if not (zeros := bytes((self.row_size(predicted) - size) // (vectors + predicted))):
            return rows
        start, length = self.reward_size + REWARD.size, REWARD.size * self._size - len(zeros)
        cuts = [0, *(start + length * (count + 1) for count in range(vectors)), size]
        return b"".join(
            zeros.join(rows[at + a : at + b] for a, b in itertools.pairwise(cuts))
            + zeros * predicted
            for at in range(0, len(rows), size)
        )

    def check_length(self, name: str, length: int) -> None:
        """A producer may not have heard yet of the arms that were added."""
        if not self.fewest_arms <= length <= self._size:
            raise InvalidEvent(f"{name} has length {length}, but there are {self._size} arms")

    def allow_predictions(self) -> None:
        if not self.design.takes("predictions"):
            raise InvalidEvent(f"estimator {self.design.estimator!r} takes no predictions")
        if not self.any_value:
            raise InvalidEvent("predictions do not go with interval 'wilson'; use 'student'")
        if self.design.covariate_count or self.design.other_kinds:
            raise InvalidEvent(
                "predictions do not go with covariates, history or a ratio; give your forecast as "
                "a covariate"
            )

    def _allow_chosen_only(self) -> None:
        if not self.design.chosen_suffices:
            raise InvalidEvent(
                f"only the chosen arm's propensity is given, but estimator "
                f"{self.design.estimator!r} with weights {self.design.weights_name!r} needs every "
                "arm's at every step; log them all, or use estimator 'weighted_average' with "
                "weights 'constant', or contextual=True, which need no more"
            )

    def prefixed(self, name: str, keys: Any) -> list[str] | None:
        """The keys `p_<arm>` in arm order, if the propensities go by those."""
        if name != "propensities":
            return None
        wanted = [f"p_{arm}" for arm in self.design.arms]
        plain = sum(str(key) in self._positions for key in keys)
        return wanted if sum(key in keys for key in wanted) >= max(plain, 1) else None

    def _read(self, arm: Any, reward: Any, propensities: Any) -> bytes:
        """Bring propensities of any other form to a list of floats, and put that to `row`."""
        position = self.design.position(arm, InvalidEvent)
        if propensities is None:
            return self.row(arm, reward, self.by_split())
        if not (isinstance(propensities, numbers.Number) or getattr(propensities, "ndim", 1) == 0):
            given = self._per_arm("propensities", propensities)
            vector = [0.0 if each is _LEFT_OUT else finite("propensity", each) for each in given]
            try:
                return self.row(arm, reward, vector)
            except WrongSum:
                self._refuse_gaps("propensities", given, f", and the others sum to {sum(vector):g}")
                raise
        self._allow_chosen_only()
        vector, chosen = [0.0] * self._size, finite("propensity", propensities)
        vector[position], vector[position - 1] = chosen, 1.0 - min(max(chosen, 0.0), 1.0)
        self.row(arm, reward, vector)  # as if another arm had the rest, to say what is wrong
        return self._chosen_only(position, reward, chosen)

    def _chosen_only(self, position: int, reward: Any, chosen: float) -> bytes:
        self._allow_chosen_only()
        logged = [math.nan] * self._size
        logged[position] = chosen
        return self._pack(self.reward(reward), position, *logged)

    def _per_arm(self, name: str, values: Any) -> list[Any]:
        """One value for each arm, in arm order, from a mapping or a sequence."""
        if hasattr(values, "items"):
            if keys := self.prefixed(name, values.keys()):
                return [values.get(key, _LEFT_OUT) for key in keys]
            by_position = {
                self.design.position(arm, InvalidEvent): value for arm, value in values.items()
            }
            if len(by_position) < len(values):
                raise InvalidEvent(f"{name} names an arm twice: {listing(values.keys())}")
            return [by_position.get(position, _LEFT_OUT) for position in range(self._size)]
        if isinstance(values, str | bytes | Set) or not hasattr(values, "__len__"):
            raise InvalidEvent(f"{name} must be a mapping or a sequence, not {quote(values)}")
        self.check_length(name, len(values))
        return [*values, *[_LEFT_OUT] * (self._size - len(values))]

    def _distribution(self, given: Any) -> list[float]:
        values = self._per_arm("its probabilities", given)
        vector = [0.0 if each is _LEFT_OUT else finite("a probability", each) for each in values]
        if min(vector) < 0.0 or not LEAST_SUM <= (total := sum(vector)) <= MOST_SUM:
            raise InvalidEvent(
                f"its probabilities sum to {sum(vector):.6g}; they must be at least 0 and sum to 1"
            )
        return [each / total for each in vector]

    def _refuse_gaps(self, name: str, values: list[Any], more: str = "") -> None:
        pairs = zip(self.design.arms, values, strict=True)
        if missing := [arm for arm, value in pairs if value is _LEFT_OUT]:
            raise WrongSum(f"{name} has no value for arm {listing(missing)}{more}") from None


def _not_probabilities(given: Sequence[Any]) -> InvalidEvent:
    vector = [finite("propensity", each) for each in given]
    least, most, total = min(vector), max(vector), sum(vector)
    if abs(total - 100.0) < 1.0:
        return InvalidEvent(
            f"propensities sum to {total:.4g}; write them as fractions, not percentages"
        )
    if least < 0.0 or most > 1.0:
        fault = f"{least:g} is negative" if least < 0.0 else f"{most:g} is above 1"
        return InvalidEvent(f"propensity {fault}; each must lie in [0, 1]")
    return WrongSum(f"propensities sum to {total:.6g}; they must sum to 1 within 0.001")
