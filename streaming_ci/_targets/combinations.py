"""Fixed combinations of the arms' values: a direct contrast, and a mixture."""

from collections.abc import Iterable, Mapping
from typing import Any, SupportsFloat

import numpy as np

from .._accumulator import Block, RewardTotals, score, second_moments
from .._base.errors import InvalidDesign
from .._base.limits import Label, number
from .._base.text import quote
from .._design import Design
from .._events import EventChecker, PerArm, check_columns
from .scores import ScoreSums


class _Combination(ScoreSums):
    """Σ c(w) Q(w), from AIPW scores, with E[γ²] = Σ c² / e.

    A step has no weight until each arm in the sum has a reward, nor while one cannot be pulled.
    """

    def __init__(self, design: Design, coefficients: dict[int, float], **settings: Any) -> None:
        super().__init__(design.horizon, **settings)
        self._checker = EventChecker(design)
        self._tally = RewardTotals(len(design.arms))
        self._coefficients = np.zeros(len(design.arms))
        self._coefficients[list(coefficients)] = list(coefficients.values())

    def update(self, arm: Label, reward: SupportsFloat, propensities: PerArm) -> None:
        """Take in the next event, as `Experiment.update` does."""
        self.update_many([arm], [reward], [propensities])

    def update_many(self, arms: Any, rewards: Any, propensities: Any) -> None:
        """Take in n events, all or none, as `Experiment.update_many` does."""
        events = check_columns(self._checker, arms, rewards, propensities)
        if not len(events.arms):
            return
        block = Block(1, events.arms, events.rewards, np.ascontiguousarray(events.propensities.T))
        tally = self._tally.copy()  # since a user's rate may yet refuse the events
        past = tally.fold(block)

        used = self._coefficients != 0
        coefficients = self._coefficients[used]
        scores = score(past.means, past.rewards, block)[used] + past.origins[used, None]
        precisions = 1.0 / (coefficients**2 @ second_moments(block, past.pulls)[used])
        representers = self._coefficients[block.arms] / block.chosen
        keep_tally = setattr, self, "_tally", tally
        self._fold(coefficients @ scores, precisions, representers, along=(keep_tally,))


class DirectContrast(_Combination):
    """`arm` minus `baseline`, with one set of weights for the difference: E[γ²] = 1/e₁ + 1/e₂.

    `Experiment.compare` is this with two-point weights, a safer interval and an anytime one. Other
    settings are those of `ScoreAccumulator`.

    >>> lift = DirectContrast(["a", "b"], horizon=6, arm="b", baseline="a")
    >>> lift.update_many(list("ababab"), [1, 4, 2, 6, 3, 5], [[0.5, 0.5]] * 6)
    >>> round(lift.estimate().estimate, 2)
    2.75
    """

    def __init__(
        self, arms: Iterable[Label], horizon: int, *, arm: Label, baseline: Label, **settings: Any
    ) -> None:
        design = Design(arms, horizon)  # type: ignore[arg-type]
        coefficients = {design.position(arm): 1.0, design.position(baseline): -1.0}
        if len(coefficients) == 1:
            raise InvalidDesign(f"a contrast needs two different arms, not {quote(arm)} twice")
        super().__init__(design, coefficients, **settings)


class MixtureValue(_Combination):
    """The mean reward of a fixed policy that plays each arm with the probability in `shares`.

    An arm left out of `shares` has none. Other settings are those of `ScoreAccumulator`.

    >>> value = MixtureValue(["a", "b"], horizon=6, shares={"a": 0.5, "b": 0.5})
    >>> value.update_many(list("ababab"), [1, 4, 2, 6, 3, 5], [[0.5, 0.5]] * 6)
    >>> round(value.estimate().estimate, 3)
    4.125
    """

    def __init__(
        self, arms: Iterable[Label], horizon: int, *, shares: Mapping[Any, float], **settings: Any
    ) -> None:
        design = Design(arms, horizon)  # type: ignore[arg-type]
        if not isinstance(shares, Mapping):
            raise InvalidDesign(f"shares must map arms to probabilities, not {quote(shares)}")
        mix = {design.position(arm): number("a share", share) for arm, share in shares.items()}
        if abs(sum(mix.values()) - 1.0) > 1e-6 or min(mix.values()) < 0:
            raise InvalidDesign(f"shares must be at least 0 and sum to 1, not {quote(shares)}")
        super().__init__(design, mix, **settings)
