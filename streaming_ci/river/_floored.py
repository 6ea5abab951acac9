"""A river policy with a floor under it, inside an experiment."""

import copy
import math
import random
import uuid
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np

from .._base.errors import InvalidDesign, InvalidEvent
from .._base.limits import MAX_REWARD, Label, whole_number
from .._base.stored import format_of, opening, parse_saved
from .._base.text import quote
from .._base.times import Duration, Timestamp
from .._design import MEAN, AllocationRate, apply_floor
from .._events import Choices, Covariates, GivenReward
from .._experiment import Experiment
from .._join import MAX_PENDING
from .._report import Report
from ._probabilities import (
    Features,
    check_policy,
    is_contextual,
    learns_successes,
    seed_if_unseeded,
    teach,
    tentative,
)
from ._pull_join import Means, PullJoin
from ._racing import REFRESH_PER_ARM, Racing
from ._saved import SavedPolicy

_MOST_VECTORS = 1000


class Pull(NamedTuple):
    id: str
    arm: Label
    propensities: dict[Label, float]


class FlooredPolicy:
    """Runs a river policy inside an experiment, or with `racing` the experiment's own race.

    Each pull is drawn from the policy's probabilities with the floor (1/K) t^-α under them, and
    that very vector is logged. The policy learns from a reward at once; the experiment gets it in
    assignment order. Safe across threads.

    Parameters
    ----------
    policy
        A policy of `river.bandit`. A contextual one needs a contextual experiment. With metrics,
        it learns from the primary one. Where the goal is to minimize, it is taught each reward
        mirrored within `reward_bounds`, or else 1 minus the reward.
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
        Seeds the draw of the arm, and the policy unless that has a seed of its own.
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

    _regressors: list[Any]
    _retired: set[int]

    def __init__(
        self,
        policy: Any,
        experiment: Experiment,
        *,
        reward_window: Duration | None = None,
        default_reward: GivenReward | None = None,
        refresh_every: int = 1,
        draws: int = 20,
        regressor: Any = None,
        seed: int | None = None,
        max_pending: int = MAX_PENDING,
    ) -> None:
        join = PullJoin(
            experiment,
            reward_window=reward_window,
            default_reward=default_reward,
            max_pending=max_pending,
        )
        self._start(join, policy, regressor, refresh_every, draws)
        if seed is not None:
            # Not the seed itself, which the caller's own simulation may be using too.
            self._random.seed(f"arm {seed}")
            if not self._is_racing:
                seed_if_unseeded(policy, random.Random(f"policy {seed}"))

    @classmethod
    def racing(
        cls,
        experiment: Experiment,
        *,
        reward_window: Duration | None = None,
        default_reward: GivenReward | None = None,
        refresh_every: int | None = None,
        regressor: Any = None,
        seed: int | None = None,
        max_pending: int = MAX_PENDING,
    ) -> Self:
        """One that draws from `experiment.allocation()`, to name a winner soon.

        `refresh_every` is 50 pulls for each arm by default. The rest is as for the class.

        >>> FlooredPolicy.racing(Experiment(["a", "b"], horizon=1000)).pull().propensities
        {'a': 0.5, 'b': 0.5}
        """
        if refresh_every is None and isinstance(experiment, Experiment):
            refresh_every = REFRESH_PER_ARM * len(experiment.arms)
        return cls(
            Racing(),
            experiment,
            reward_window=reward_window,
            default_reward=default_reward,
            refresh_every=refresh_every or 0,
            regressor=regressor,
            seed=seed,
            max_pending=max_pending,
        )

    @property
    def experiment(self) -> Experiment:
        return self._join.experiment

    def pull(
        self,
        features: Mapping[Any, Any] | None = None,
        *,
        timestamp: Timestamp | None = None,
        available: Iterable[Label] | None = None,
        policies: Choices | None = None,
        segment: Label | None = None,
        covariates: Covariates | None = None,
    ) -> Pull:
        """Choose an arm. `features` describe the unit, for a regressor or a contextual policy.

        With `available`, every other arm has probability 0 in this pull. `policies`, `segment`
        and `covariates` are those of `Experiment.update`.
        """
        if (features is not None) != (self._regressor is not None or is_contextual(self._policy)):
            raise InvalidEvent(
                "give features on every pull if there is a regressor or the policy is contextual, "
                "else on none"
            )
        unit = None if features is None else dict(features)
        with self._join._lock:
            arms, in_play = self._buffer.design.arms, self._in_play(available)
            shares = self._shares(in_play, unit)
            (position,) = self._random.choices(in_play, shares)
            vector = dict.fromkeys(arms, 0.0)
            vector.update(zip([arms[each] for each in in_play], shares, strict=True))
            pull = Pull(f"{self._prefix}-{self._step + 1}", arms[position], vector)
            self._open[pull.id] = position, unit
            try:
                self._join.assign(
                    *pull,
                    timestamp=timestamp,
                    predictions=self._predict(unit),
                    policies=policies,
                    segment=segment,
                    covariates=covariates,
                )
            except BaseException:
                self._open.pop(pull.id, None)
                raise
            self._step += 1
            return pull

    def reward(self, id: str, reward: GivenReward, *, timestamp: Timestamp | None = None) -> None:
        """Give a pull its reward. One that is repeated, late or for no pull is only counted."""
        self._join.reward(id, reward, timestamp=timestamp)

    def add_arm(self, label: Label) -> None:
        """Bring a new arm into play, or a retired one back."""
        with self._join._lock:
            position = (
                self._buffer.design.positions.get(label) if isinstance(label, Label) else None
            )
            if position in self._retired:
                self._retired.remove(position)
            else:
                self.experiment.add_arm(label)

    def retire_arm(self, label: Label) -> None:
        """Give an arm probability 0 from now on. Its pending pulls still get their rewards."""
        with self._join._lock:
            retired = self._retired | {self._buffer.design.position(label)}
            if len(retired) == len(self._buffer.design.arms):
                raise InvalidDesign(f"arm {quote(label)} is the last one in play")
            self._retired = retired

    def advance(self, timestamp: Timestamp | None = None) -> None:
        """Close the reward windows that ended before `timestamp`, by default now."""
        self._join.advance(timestamp)

    def report(self) -> Report:
        """The experiment's report, with the counts of pending, late and repeated rewards."""
        return self._join.report()

    def to_json(self) -> str:
        """All but river's own objects, in a form that every later release opens.

        A pickle of this object holds those too, with what they have learnt.
        """
        with self._join._lock:
            rewards = self._rewards
            saved = SavedPolicy(
                join=self._join._save(),
                refresh_every=self._refresh_every,
                draws=self._draws,
                has_regressor=self._regressor is not None,
                random=self._random.getstate()[1],
                step=self._step,
                retired=sorted(self._retired),
                vectors=[(in_play, *each) for in_play, each in self._vectors.items()],
                open={
                    id: (position, _as_json(unit)) for id, (position, unit) in self._open.items()
                },
                rewards=[(arm, rewards.means[arm], count) for arm, count in rewards.counts.items()],
                racing=self._is_racing,
            )
            return msgspec.json.encode(saved).decode()

    @classmethod
    def from_json(
        cls,
        text: str | bytes,
        policy: Any = None,
        *,
        regressor: Any = None,
        weights: AllocationRate | None = None,
    ) -> Self:
        """Open what `to_json` gave, around the river policy that you kept, or a new one.

        A racing one takes no policy.
        """
        restored = cls.__new__(cls)
        restored._load(text, policy, regressor, weights)
        return restored

    def __getstate__(self) -> tuple[str, AllocationRate | None, Any]:
        with self._join._lock:
            units = {id: unit for id, (_, unit) in self._open.items() if unit is not None}
            # Copied under the lock, since pickle reads them later.
            policy = None if self._is_racing else self._policy
            learnt = copy.deepcopy((policy, self._regressor, self._regressors))
            return self.to_json(), self._buffer.design.own_rate, (*learnt, units)

    def __setstate__(self, saved: tuple[str, AllocationRate | None, Any]) -> None:
        text, weights, (policy, regressor, regressors, units) = saved
        self._load(text, policy, regressor, weights)
        self._regressors = regressors
        self._open |= {id: (self._open[id][0], unit) for id, unit in units.items()}

    def _start(
        self, join: PullJoin, policy: Any, regressor: Any, refresh_every: int, draws: int
    ) -> None:
        self._join, self._buffer, join.learn = join, join._buffer, self._learn
        self._policy, self._is_racing = policy, isinstance(policy, Racing)
        if self._is_racing:
            join.standings()  # refuses an experiment that cannot race
        elif self._buffer.design.primary_metric.kind != MEAN:
            kind = self._buffer.design.primary_metric.kind
            raise InvalidDesign(f"a river policy cannot learn a {kind}; use FlooredPolicy.racing")
        else:
            check_policy(policy, list(self._buffer.design.arms), self._buffer.design.contextual)
        self._refresh_every = whole_number("refresh_every", refresh_every, 1, 10**15)
        if is_contextual(policy) and refresh_every != 1:
            raise InvalidDesign(
                "a contextual policy has a vector for each unit; leave refresh_every out"
            )
        self._draws = whole_number("draws", draws, 1, 10**6)
        self._regressor = None if regressor is None else self._checked(regressor)
        self._regressors = []
        self._random = random.Random()
        # Ids must differ between processes that log to one topic, whatever their seeds.
        self._prefix = uuid.uuid4().hex[:16]
        self._step = join.experiment.step
        self._retired = set()
        # For each set of arms in play: the step at which its probabilities expire, and those.
        self._vectors: dict[tuple[int, ...], tuple[int, list[float]]] = {}
        self._open: dict[str, tuple[int, dict[Any, Any] | None]] = {}
        self._rewards = Means()
        self._warned: set[str] = set()
        self._buffer.declare_plain()

    def _load(
        self, text: str | bytes, policy: Any, regressor: Any, weights: AllocationRate | None
    ) -> None:
        document = parse_saved(text, SavedPolicy.KIND)
        format_of(document, SavedPolicy.KIND)
        with opening(SavedPolicy.KIND):
            saved, join = msgspec.convert(document, SavedPolicy), PullJoin.__new__(PullJoin)
            if saved.has_regressor != (regressor is not None):
                raise InvalidDesign("pass regressor= when, and only when, the saved one had one")
            if saved.racing != (policy is None):
                raise InvalidDesign("pass a policy when, and only when, the saved one did not race")
            join._load(saved.join, weights)
            policy = Racing() if saved.racing else policy
            self._start(join, policy, regressor, saved.refresh_every, saved.draws)
            self._random.setstate((self._random.VERSION, saved.random, None))
            self._step, self._retired = saved.step, set(saved.retired)
            self._vectors = {in_play: (until, shares) for in_play, until, shares in saved.vectors}
            self._open = saved.open
            for each in saved.rewards:
                self._rewards.add(*each)

    def _checked(self, regressor: Any) -> Any:
        if not all(hasattr(regressor, name) for name in ("clone", "learn_one", "predict_one")):
            raise InvalidDesign(f"regressor must be one of river's, not {type(regressor).__name__}")
        try:
            self._buffer.checker.allow_predictions()
        except InvalidEvent as error:
            raise InvalidDesign(f"regressor: {error}") from None
        return regressor.clone()

    def _in_play(self, available: Iterable[Label] | None) -> tuple[int, ...]:
        design = self._buffer.design
        offered = set(range(len(design.arms)))
        if available is not None:
            if isinstance(available, str) or not isinstance(available, Iterable):
                raise InvalidEvent(f"available must be a list of arms, not {quote(available)}")
            offered = {design.position(arm, InvalidEvent) for arm in available}
        if not offered - self._retired:
            raise InvalidEvent("no arm is available that has not been retired")
        return tuple(sorted(offered - self._retired))

    def _shares(self, in_play: tuple[int, ...], features: Features | None) -> list[float]:
        """The probabilities of the arms in play, with the floor under them."""
        until, floored = self._vectors.get(in_play) or (0, [1.0 / len(in_play)] * len(in_play))
        if self._step < until:
            return floored
        if self._is_racing:
            shares = self._policy.shares(self._join, in_play, self._step, self._refresh_every)
            until, floored = self._policy.until, shares.tolist()
        else:
            until = self._step + self._refresh_every
            floored = self._policy_shares(in_play, features) or floored
        if len(self._vectors) >= _MOST_VECTORS:
            self._vectors.clear()
        self._vectors[in_play] = until, floored
        return floored

    def _policy_shares(
        self, in_play: tuple[int, ...], features: Features | None
    ) -> list[float] | None:
        design, fewest = self._buffer.design, min(self._rewards.counts[arm] for arm in in_play)
        try:
            shares = tentative(
                self._policy, [design.arms[arm] for arm in in_play], self._draws, fewest, features
            )
            if not np.isfinite(shares).all():
                raise ArithmeticError("its probabilities are not finite")
        except Exception as error:
            self._warn("the policy", error, "its last probabilities stay in use")
            return None
        floored: list[float] = apply_floor(shares, self._step + 1, design.floor_decay).tolist()
        return floored

    def _predict(self, features: dict[Any, Any] | None) -> list[float] | None:
        """Each arm's expected distance from its mean. The join adds the means."""
        if self._regressor is None:
            return None
        added = len(self._buffer.design.arms) - len(self._regressors)
        self._regressors += [self._regressor.clone() for _ in range(added)]
        try:
            offsets = [float(each.predict_one(features) or 0.0) for each in self._regressors]
            if not all(math.isfinite(each) and abs(each) < MAX_REWARD / 2 for each in offsets):
                raise ArithmeticError("its prediction is not finite")
        except Exception as error:
            self._warn("the regressor", error, "the running means stand in for it")
            return [0.0] * len(self._regressors)
        return offsets

    def _learn(self, id: str, reward: float) -> None:
        position, features = self._open.pop(id)
        self._rewards.add(position, reward)
        if not self._is_racing:
            self._teach(position, reward, features)
        if features is not None and self._regressors:
            try:
                # A new regressor predicts 0, so it is fitted to the distance from the mean.
                offset = reward - self._rewards.means[position]
                self._regressors[position].learn_one(features, offset)
            except Exception as error:
                self._warn("the regressor", error, "it did not learn from a reward")

    def _teach(self, position: int, reward: float, features: Features | None) -> None:
        design = self._buffer.design
        gain = reward if design.goal == "maximize" else sum(design.reward_bounds or (0, 1)) - reward
        if gain not in (0, 1) and learns_successes(self._policy):
            self._say(
                "river's Beta takes every reward but 0 as a success, so this policy learns nothing "
                "from their sizes; give it proba.Gaussian(), or rewards of 0 and 1"
            )
        try:
            teach(self._policy, list(design.arms), position, gain, features)
        except Exception as error:
            self._warn("the policy", error, "it did not learn from a reward")

    def _warn(self, who: str, error: Exception, outcome: str) -> None:
        self._say(f"{who} raised {quote(error)}, so {outcome}", who + outcome)

    def _say(self, message: str, kind: str = "") -> None:
        if (kind or message) not in self._warned:
            self._warned.add(kind or message)
            message = f"{message}; the intervals are still valid"
            warnings.warn(message, RuntimeWarning, stacklevel=5)


def _as_json(features: Features | None) -> Features | None:
    """None if JSON would change them."""
    plain = {
        key: float(each) if isinstance(each, float) else each
        for key, each in (features or {}).items()
    }
    kept = all(
        type(key) is str and type(each) in (str, int, float, bool) for key, each in plain.items()
    )
    return plain if kept and features is not None else None
