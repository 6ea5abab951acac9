"""Each arm's running mean reward."""

from operator import setitem

from .._base.atomic import Write, at_once


class Means:
    """Arms go by their positions, and one with no reward has the mean 0."""

    def __init__(self) -> None:
        self._mean_and_count: dict[int, tuple[float, int]] = {}

    def mean(self, arm: int) -> float:
        return self._mean_and_count.get(arm, (0.0, 0))[0]

    def count(self, arm: int) -> int:
        return self._mean_and_count.get(arm, (0.0, 0))[1]

    def add(self, arm: int, reward: float, times: int = 1) -> None:
        if times:
            at_once((self.adding(arm, reward, times),))

    def adding(self, arm: int, reward: float, times: int = 1) -> Write:
        """Give the write that adds a reward."""
        mean, count = self._mean_and_count.get(arm, (0.0, 0))
        count += times
        mean += (reward - mean) * (times / count)
        return setitem, self._mean_and_count, arm, (mean, count)

    def save(self) -> list[tuple[int, float, int]]:
        """Give each arm with its mean and its count, which `add` takes back."""
        return [(arm, mean, count) for arm, (mean, count) in self._mean_and_count.items()]
