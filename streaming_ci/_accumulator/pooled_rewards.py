"""The spread of all arms' rewards together, which a starved arm's interval can borrow."""

from typing import NamedTuple, Self

import numpy as np

from .._base.limits import MAX_REWARD
from .block import Block
from .reward_totals import RewardTotals
from .saving import Saveable


class Pool(NamedTuple):
    low: float  # the smallest reward seen
    high: float
    mean: float
    variance: float  # about each arm's own mean, or about the plug-ins
    freedom: float

    @classmethod
    def of(
        cls, low: float, high: float, above_low: float, squares: float, freedom: float
    ) -> Self | None:
        """Make one from how far the mean is above the smallest reward. None without a spread."""
        if not (freedom and low < high):
            return None
        # If no arm's own rewards differ, assume the most spread that this range and mean allow.
        spread = squares / freedom or above_low * (high - low - above_low)
        return cls(low, high, low + above_low, spread, freedom) if spread > 0.0 else None


class PooledRewards(Saveable):
    SAVED = ("range", "prediction_errors")

    def __init__(self) -> None:
        self.range = np.array([MAX_REWARD, -MAX_REWARD])
        self.prediction_errors = np.zeros(())  # Σ (Y - prediction)²

    def fold(self, block: Block) -> None:
        rewards = block.rewards
        self.range[0] = min(self.range.item(0), rewards.item(rewards.argmin()))
        self.range[1] = max(self.range.item(1), rewards.item(rewards.argmax()))
        if block.predictions is not None:
            errors = rewards - block.predictions.take(block.cells)
            self.prediction_errors += errors.dot(errors)

    def pool(self, tally: RewardTotals, predicted: bool, errors: float | None) -> Pool | None:
        """None until the rewards show a spread. `errors` are about plug-ins with covariates."""
        (low, high), events = self.range.tolist(), float(tally.pulls.sum())
        freedom = events if predicted else events - int(np.count_nonzero(tally.pulls))
        squares = float(self.prediction_errors if predicted else tally.spread.sum())
        squares = squares if errors is None else errors
        above_low = float((tally.origins - low).dot(tally.pulls) + tally.totals.sum())
        return Pool.of(low, high, above_low / max(events, 1.0), squares, freedom)
