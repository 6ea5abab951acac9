"""A river policy with a floor under it, inside an experiment."""

import math
import random
import uuid
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, SupportsFloat

import numpy as np

from .._base.errors import InvalidDesign, InvalidEvent
from .._base.limits import MAX_REWARD, Label, whole_number
from .._base.text import quote
from .._base.times import Duration, Timestamp
from .._design import apply_floor
from .._experiment import Experiment
from .._join import MAX_PENDING
from .._report import Report
from ._probabilities import check_policy, tentative
from ._pull_join import Means, PullJoin


class Pull(NamedTuple):
    id: str
    arm: Label
    propensities: dict[Label, float]


class FlooredPolicy:
    """Runs a river policy inside an experiment.

    Each pull is drawn from the policy's probabilities with the floor (1/K) t^-α under them, and
    that very vector is logged. The policy learns from a reward at once; the experiment gets it in
    assignment order. Safe across threads.

    Parameters
    ----------
    policy
        A non-contextual policy of `river.bandit`. Give it a seed too, for repeatable runs.
    experiment
        Supplies the arms and α, and gets the events.
    reward_window, default_reward
        A pull with no reward within the window takes the default. Without them, every pull must
        get a reward, since later ones wait behind it.
    refresh_every
        How many pulls share one vector of probabilities.
    draws
        How many trial pulls estimate the probabilities, where they cannot be worked out.
    regressor
        A river regressor, cloned for each arm, that predicts rewards from `features` to narrow
        the intervals. It has no say in which arm is pulled.
    seed
        Seeds the draw of the arm.
    max_pending
        How many pulls may wait before `pull` raises TooManyPending.

    Examples
    --------
    >>> from river import bandit, proba
    >>> experiment = Experiment(arms=["a", "b"], horizon=1000)
    >>> policy = FlooredPolicy(bandit.ThompsonSampling(proba.Beta(), seed=1), experiment, seed=1)
    >>> pull = policy.pull()
    >>> pull.propensities
    {'a': 0.5, 'b': 0.5}
    >>> policy.reward(pull.id, 1)
    >>> experiment.step
    1
    """

    def __init__(
        self,
        policy: Any,
        experiment: Experiment,
        *,
        reward_window: Duration | None = None,
        default_reward: float | None = None,
        refresh_every: int = 1,
        draws: int = 20,
        regressor: Any = None,
        seed: int | None = None,
        max_pending: int = MAX_PENDING,
    ) -> None:
        self._join = PullJoin(experiment, self._learn, reward_window, default_reward, max_pending)
        self._buffer = experiment._buffer
        self._arms = list(experiment.arms)
        check_policy(policy, self._arms)
        self._policy = policy
        self._refresh_every = whole_number("refresh_every", refresh_every, 1, 10**15)
        self._draws = whole_number("draws", draws, 1, 10**6)
        self._regressors = None if regressor is None else self._clone_for_each_arm(regressor)
        # Not the seed itself, which the caller's own simulation may be using too.
        self._random = random.Random(None if seed is None else f"arm {seed}")
        # Ids must differ between processes that log to one topic, whatever their seeds.
        self._prefix = uuid.uuid4().hex[:16]
        self._step = self._refreshed_until = experiment.step
        self._vector = [1.0 / len(self._arms)] * len(self._arms)
        self._open: dict[str, tuple[int, dict[Any, Any] | None]] = {}
        self._rewards = Means(len(self._arms))
        self._warned: set[str] = set()

    def pull(
        self, features: Mapping[Any, Any] | None = None, *, timestamp: Timestamp | None = None
    ) -> Pull:
        """Choose an arm. `features` describe the unit, and go with a regressor."""
        if (features is None) != (self._regressors is None):
            raise InvalidEvent("give features on every pull if there is a regressor, else on none")
        with self._join._lock:
            if self._step >= self._refreshed_until:
                self._refresh()
            (position,) = self._random.choices(range(len(self._arms)), self._vector)
            vector = dict(zip(self._arms, self._vector, strict=True))
            pull = Pull(f"{self._prefix}-{self._step + 1}", self._arms[position], vector)
            unit = None if features is None else dict(features)
            self._open[pull.id] = position, unit
            try:
                self._join.assign(*pull, timestamp=timestamp, predictions=self._predict(unit))
            except BaseException:
                self._open.pop(pull.id, None)
                raise
            self._step += 1
            return pull

    def reward(self, id: str, reward: SupportsFloat, *, timestamp: Timestamp | None = None) -> None:
        """Give a pull its reward. One that is repeated, late or for no pull is only counted."""
        self._join.reward(id, reward, timestamp=timestamp)

    def advance(self, timestamp: Timestamp | None = None) -> None:
        """Close the reward windows that ended before `timestamp`, by default now."""
        self._join.advance(timestamp)

    def report(self) -> Report:
        """The experiment's report, with the counts of pending, late and repeated rewards."""
        return self._join.report()

    def _clone_for_each_arm(self, regressor: Any) -> list[Any]:
        if not all(hasattr(regressor, name) for name in ("clone", "learn_one", "predict_one")):
            raise InvalidDesign(f"regressor must be one of river's, not {type(regressor).__name__}")
        try:
            self._buffer.checker.allow_predictions()
        except InvalidEvent as error:
            raise InvalidDesign(f"regressor: {error}") from None
        return [regressor.clone() for _ in self._arms]

    def _refresh(self) -> None:
        self._refreshed_until = self._step + self._refresh_every
        try:
            shares = tentative(
                self._policy, self._arms, self._draws, int(self._rewards.counts.min())
            )
            if not np.isfinite(shares).all():
                raise ArithmeticError("its probabilities are not finite")
        except Exception as error:
            self._warn("the policy", error, "its last probabilities stay in use")
        else:
            floored = apply_floor(shares, self._step + 1, self._buffer.design.floor_decay)
            self._vector = floored.tolist()

    def _predict(self, features: dict[Any, Any] | None) -> list[float] | None:
        """Each arm's expected distance from its mean. The join adds the means."""
        if self._regressors is None:
            return None
        try:
            offsets = [float(each.predict_one(features) or 0.0) for each in self._regressors]
            if not all(math.isfinite(each) and abs(each) < MAX_REWARD / 2 for each in offsets):
                raise ArithmeticError("its prediction is not finite")
        except Exception as error:
            self._warn("the regressor", error, "the running means stand in for it")
            return [0.0] * len(self._arms)
        return offsets

    def _learn(self, id: str, reward: float) -> None:
        position, features = self._open.pop(id)
        self._rewards.add(position, reward)
        try:
            self._policy.update(self._arms[position], reward)
        except Exception as error:
            self._warn("the policy", error, "it did not learn from a reward")
        if self._regressors is not None:
            try:
                # A new regressor predicts 0, so it is fitted to the distance from the mean.
                offset = reward - self._rewards.means.item(position)
                self._regressors[position].learn_one(features, offset)
            except Exception as error:
                self._warn("the regressor", error, "it did not learn from a reward")

    def _warn(self, who: str, error: Exception, outcome: str) -> None:
        if who + outcome not in self._warned:
            self._warned.add(who + outcome)
            message = f"{who} raised {quote(error)}, so {outcome}; the intervals are still valid"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
