"""The paper's bandits and less tidy ones, simulated for many runs at once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.errors import InvalidDesign
from .._base.limits import (
    MAX_ARMS,
    MAX_HORIZON,
    check_floor_decay,
    check_horizon,
    choice,
    number,
    whole_number,
)
from .._design import apply_floor
from .._experiment import Experiment
from ._thompson import OPENING_PULLS, thompson

_CELLS_AT_ONCE = 2_000_000
_RACE_BATCH = 200

# Each draws a reward around each of the given means.
REWARDS: dict[str, Callable[[np.random.Generator, Floats], Floats]] = {
    "uniform": lambda rng, means: means + rng.uniform(-1.0, 1.0, means.shape),
    "normal": lambda rng, means: means + rng.standard_normal(means.shape),
    "bernoulli": lambda rng, means: (rng.random(means.shape) < means).astype(np.float64),
    "lognormal": lambda rng, means: means * rng.lognormal(-0.5, 1.0, means.shape),
    "revenue": lambda rng, means: (
        (rng.random(means.shape) < means) * rng.lognormal(-0.5, 1.0, means.shape)
    ),
}
# Each gives the share of `drift` that is added to every mean, at steps counted from 0.
TRENDS: dict[str, Callable[[Indices, int], Any]] = {
    "step": lambda steps, horizon: steps >= horizon // 2,
    "rise": lambda steps, horizon: steps / horizon,
    "fade": lambda steps, horizon: 1.0 - steps / horizon,
    "cycle": lambda steps, horizon: np.sin(4.0 * np.pi * steps / horizon),
}
# The paper's Q(w) = 0.9 + 0.1 w and 0.5 + 0.5 w. Its figures count w from 0.
SETTINGS: dict[str, dict[str, object]] = {
    "no_signal": {"means": (1.0, 1.0, 1.0)},
    "low_signal": {"means": (0.9, 1.0, 1.1)},
    "high_signal": {"means": (0.5, 1.0, 1.5)},
    "two_stage": {"means": (0.0, 0.0), "rewards": "normal", "policy": "two_stage"},
    "clicks": {"means": (0.10, 0.12, 0.15), "rewards": "bernoulli"},
    "revenue": {"means": (0.05, 0.06, 0.08), "rewards": "revenue"},
    "contextual": {
        "means": ((0.1, 0.2, 0.15), (0.5, 0.3, 0.4), (0.2, 0.2, 0.35), (0.4, 0.55, 0.3)),
        "rewards": "bernoulli",
        "floor_decay": 0.5,
    },
}


class Log(NamedTuple):
    """n steps of each run. Arms are numbered from 0."""

    arms: Indices  # (runs, n)
    rewards: Floats  # (runs, n)
    propensities: Floats  # (runs, n, K)


@dataclass(frozen=True)
class Bandit:
    """A simulated experiment.

    Parameters
    ----------
    means
        Each arm's true mean reward. For a contextual bandit, a row of those for each of some
        equally common segments, each of which has a sampler of its own.
    rewards
        "uniform" (the mean ± 1), "normal" (variance 1), "bernoulli", "lognormal" (the logarithm
        has variance 1) or "revenue" (the mean is the chance of a log-normal basket of mean 1).
    policy
        "thompson": 5K uniform pulls, then shares of 20 posterior draws (Beta for Bernoulli rewards,
        otherwise normal with each arm's empirical variance, or for revenue that of all arms).
        "two_stage": uniform for half the horizon, then 90% to the arm that leads at that point.
        "race": `Experiment.allocation()`, of an experiment at the default level.
    floor_decay
        The α of the floor (1/K) t^-α. Thompson sampling also takes None, for no floor.
    batch
        How many steps share one vector of probabilities: by default 1, and in a race 200.
    opening_in_turn
        Go round the arms in the 5K opening pulls, as the paper's authors did, instead of drawing.
    drift
        An amount that is added to every mean. Only comparisons allow for it.
    trend
        When: "step" (from half the horizon on), "rise" (growing evenly from nothing), "fade"
        (shrinking evenly to nothing) or "cycle" (two sine waves of that height).

    Examples
    --------
    >>> (log,) = Bandit.named("high_signal").simulate(horizon=500, runs=2, seed=1)
    >>> log.propensities.shape
    (2, 500, 3)
    """

    means: Sequence[Any]
    _: KW_ONLY
    rewards: str = "uniform"
    policy: str = "thompson"
    floor_decay: float | None = 0.7
    batch: int | None = None
    opening_in_turn: bool = False
    drift: float = 0.0
    trend: str = "step"

    def __post_init__(self) -> None:
        table = [
            tuple(number("a mean", mean) for mean in row)
            for row in (self.means if self.is_contextual else [self.means])
        ]
        whole_number("the number of means", len(table[0]), 2, MAX_ARMS)
        if len(set(map(len, table))) > 1:
            raise InvalidDesign("each segment needs a mean for every arm")
        object.__setattr__(self, "means", tuple(table) if self.is_contextual else table[0])
        least, most = np.min(table), np.max(table)
        choice("rewards", self.rewards, REWARDS)
        choice("policy", self.policy, ("thompson", "two_stage", "race"))
        if self.policy == "race" and (self.is_contextual or self.floor_decay is None):
            raise InvalidDesign("a race needs a floor_decay, and one mean for each arm")
        if self.batch is None:
            object.__setattr__(self, "batch", _RACE_BATCH if self.policy == "race" else 1)
        whole_number("batch", self.batch, 1, MAX_HORIZON)
        if self.floor_decay is not None:
            check_floor_decay(self.floor_decay)
        choice("trend", self.trend, TRENDS)
        number("drift", self.drift)
        is_chance = self.rewards in ("bernoulli", "revenue")
        if is_chance and not 0 <= least <= most <= 1:
            raise InvalidDesign(f"{self.rewards} rewards need means in [0, 1], not {self.means}")
        if self.rewards == "lognormal" and least <= 0:
            raise InvalidDesign(f"log-normal rewards need means above 0, not {self.means}")

    @classmethod
    def named(cls, setting: str, **changes: object) -> Self:
        """The paper's "no_signal", "low_signal", "high_signal" or "two_stage", or else "clicks",
        "revenue" or "contextual".
        """
        return cls(**SETTINGS[choice("setting", setting, SETTINGS)] | changes)  # type: ignore[arg-type]

    @property
    def is_contextual(self) -> bool:
        return len(self.means) > 0 and isinstance(self.means[0], list | tuple | np.ndarray)

    @property
    def values(self) -> tuple[float, ...]:
        """The mean reward of giving everyone each arm."""
        return tuple(np.atleast_2d(self.means).mean(axis=0).tolist())

    @property
    def reward_bounds(self) -> tuple[float, float] | None:
        """The range of all arms' rewards, if it is finite."""
        if self.rewards == "uniform":
            low, high = sorted((self.drift, -self.drift if self.trend == "cycle" else 0.0))
            return float(np.min(self.means)) - 1.0 + low, float(np.max(self.means)) + 1.0 + high
        return (0.0, 1.0) if self.rewards == "bernoulli" else None

    def simulate(
        self, horizon: int, *, runs: int = 1, seed: int | Sequence[int] = 0
    ) -> Iterator[Log]:
        """Independent runs up to the horizon, as consecutive pieces of bounded size."""
        return (log for log, _ in self.simulate_segments(horizon, runs=runs, seed=seed))

    def simulate_segments(
        self, horizon: int, *, runs: int = 1, seed: int | Sequence[int] = 0
    ) -> Iterator[tuple[Log, Indices]]:
        """The same, with each step's segment, numbered from 0."""
        horizon, (segments, size) = check_horizon(horizon), np.atleast_2d(self.means).shape
        rng = np.random.default_rng(seed)
        seen = np.zeros(
            (3, whole_number("runs", runs, 1, 10**6) * segments, size)
        )  # pulls, Σ Y, Σ Y²
        longest = min(max(_CELLS_AT_ONCE // (runs * size), 1), 10_000)
        pieces: list[tuple[Any, ...]] = []
        races = [self._race(horizon) for _ in range(runs if self.policy == "race" else 0)]
        step = length = valid_until = 0
        while step < horizon:
            if step == valid_until:
                vectors, steps = self._probabilities(rng, seen, races, step, horizon)
                valid_until = min(step + steps, horizon)
            count = min(valid_until - step, longest - length)
            pieces.append(self._pull(rng, seen, vectors, np.arange(step, step + count), horizon))
            for race, *events in zip(races, *pieces[-1][:3], strict=False):
                race.update_many(*events)
            step, length = step + count, length + count
            if length == longest or step == horizon:
                *log, seen_in = (
                    np.concatenate(parts, axis=1) for parts in zip(*pieces, strict=True)
                )
                yield Log(*log), seen_in
                pieces, length = [], 0

    def _race(self, horizon: int) -> Experiment:
        assert self.floor_decay is not None
        arms, bounds = range(len(self.means)), self.reward_bounds
        return Experiment(arms, horizon, floor_decay=self.floor_decay, reward_bounds=bounds)

    def _probabilities(
        self,
        rng: np.random.Generator,
        seen: Floats,
        races: list[Experiment],
        step: int,
        horizon: int,
    ) -> tuple[Floats, int]:
        """Each sampler's vector after `step` steps, and for how many steps it stays."""
        pulls, totals, _ = seen
        runs, size = pulls.shape
        assert self.batch is not None
        if races:
            return np.array([list(each.allocation().values()) for each in races]), self.batch
        if step == 0:
            opening = OPENING_PULLS * size if self.policy == "thompson" else max(horizon // 2, 1)
            return np.full((runs, size), 1.0 / size), opening
        if self.policy == "two_stage":
            means = totals / np.maximum(pulls, 1.0)
            leads = means.argmax(axis=1)[:, None] == np.arange(size)
            return np.where(leads, 0.9, 0.1 / (size - 1)), horizon
        vectors = thompson(rng, seen, self.rewards)
        if self.floor_decay is not None:
            vectors = apply_floor(vectors, step + 1, self.floor_decay)
        return vectors, self.batch

    def _pull(
        self, rng: np.random.Generator, seen: Floats, vectors: Floats, steps: Indices, horizon: int
    ) -> tuple[Indices, Floats, Floats, Indices]:
        table = np.atleast_2d(self.means)
        runs, size = len(vectors) // len(table), table.shape[1]
        segments = rng.integers(len(table), size=(runs, len(steps)))
        samplers = segments + len(table) * np.arange(runs)[:, None]
        if self.opening_in_turn and self.policy == "thompson" and steps[0] < OPENING_PULLS * size:
            arms = np.tile(steps % size, (runs, 1))
        else:
            edges = vectors.cumsum(axis=1)[samplers]
            tickets = rng.random((runs, len(steps))) * edges[:, :, -1]
            arms = (tickets[:, :, None] >= edges[:, :, :-1]).sum(axis=2)
        means = table[segments, arms] + self.drift * TRENDS[self.trend](steps, horizon)
        rewards = REWARDS[self.rewards](rng, means)
        cells = (arms + size * samplers).ravel()
        for power, sums in enumerate(seen):
            sums += np.bincount(cells, rewards.ravel() ** power, sums.size).reshape(sums.shape)
        return arms, rewards, vectors[samplers], segments
