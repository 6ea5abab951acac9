"""A river policy with a floor under it, inside an experiment."""

import copy
import random
import uuid
from collections.abc import Iterable, Mapping
from operator import delitem, setitem
from typing import Any, NamedTuple, Self

from .._base.atomic import reentered
from .._base.errors import InvalidDesign, InvalidEvent
from .._base.limits import Label, whole_number
from .._base.locks import changing, locked
from .._base.stored import opening
from .._base.times import Duration, Timestamp
from .._design import MEAN, AllocationRate
from .._events import Choices, Covariates, GivenReward
from .._experiment import Experiment
from .._join import MAX_PENDING
from .._report import Report
from ._bandit import Bandit
from ._drawing import Drawing, Strategy, Vector
from ._faults import Faults
from ._means import Means
from ._probabilities import Features, check_policy, is_contextual, seed_if_unseeded
from ._pull_join import PullJoin
from ._racing import RACE, REFRESH_PER_ARM, Racing
from ._regressors import Regressors
from ._saved import SavedPolicy, saved_features


class Pull(NamedTuple):
    id: str
    arm: Label
    propensities: dict[Label, float]


class FlooredPolicy:
    """Runs a river policy inside an experiment, or with `racing` the experiment's own race.

    Each pull is drawn from the policy's probabilities with the floor (1/K) t^-α under them, and
    that very vector is logged. The policy learns from a reward at once; the experiment gets it in
    assignment order. Safe across threads.

    An interrupt, such as a request's timeout, costs the experiment no event, and a `pull` that
    raises is taken back. What river's objects learn is best effort: they may miss the reward of an
    interrupted call, or learn a part of it. The intervals stay valid.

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
            self._drawing.random.seed(f"arm {seed}")
            if policy is not RACE:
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
            RACE,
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
        takes_features = self._regressors is not None or is_contextual(self._policy)
        if (features is not None) != takes_features:
            raise InvalidEvent(
                "give features on every pull if there is a regressor or the policy is contextual, "
                "else on none"
            )
        unit = None if features is None else dict(features)
        if self._lock.is_held():  # a pull needs its answer now, so it cannot be deferred
            raise reentered()
        taken: list[Pull] = []
        try:
            self._pull(unit, available, timestamp, (policies, segment, covariates), taken)
            return taken[0]
        except BaseException:
            # Nobody could reward it, and the later ones would wait behind it.
            if taken:
                self._withdraw(taken[0])
            raise

    @changing
    def reward(self, id: str, reward: GivenReward, *, timestamp: Timestamp | None = None) -> None:
        """Give a pull its reward. One that is repeated, late or for no pull is only counted."""
        self._join.take_reward(id, reward, timestamp)

    @changing
    def add_arm(self, label: Label) -> None:
        """Bring a new arm into play, or a retired one back."""
        position = self._buffer.design.positions.get(label) if isinstance(label, Label) else None
        if position in self._drawing.retired:
            self._drawing.retired.remove(position)
        else:
            self.experiment.add_arm(label)

    @changing
    def retire_arm(self, label: Label) -> None:
        """Give an arm probability 0 from now on. Its pending pulls still get their rewards."""
        self._drawing.retire(self._buffer.design, label)

    def advance(self, timestamp: Timestamp | None = None) -> None:
        """Close the reward windows that ended before `timestamp`, by default now."""
        self._join.advance(timestamp)

    def report(self) -> Report:
        """The experiment's report, with the counts of pending, late and repeated rewards."""
        return self._join.report()

    @locked
    def to_json(self) -> str:
        """All but river's own objects, in a form that every later release opens.

        A pickle of this object holds those too, with what they have learnt.
        """
        if self._lock.deferred_by(self):  # a handler's reward, say, which the save would lack
            raise reentered()
        return self._save().to_json()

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

    @locked
    def __getstate__(self) -> tuple[str, AllocationRate | None, Any]:
        policy = None if self._policy is RACE else self._policy
        template, by_arm = None, []
        if self._regressors is not None:
            template, by_arm = self._regressors.template, self._regressors.by_arm
        # Copied under the lock, since pickle reads them later.
        learnt = copy.deepcopy((policy, template, by_arm))
        units = {id: unit for id, (_, unit) in self._open.items() if unit is not None}
        return self.to_json(), self._buffer.design.own_rate, (*learnt, units)

    def __setstate__(self, saved: tuple[str, AllocationRate | None, Any]) -> None:
        text, weights, (policy, template, by_arm, units) = saved
        self._load(text, policy, template, weights)
        if self._regressors is not None:
            self._regressors.by_arm = by_arm
        for id, unit in units.items():
            position, _ = self._open[id]
            self._open[id] = position, unit

    def _start(
        self, join: PullJoin, policy: Any, regressor: Any, refresh_every: int, draws: int
    ) -> None:
        self._join = join
        self._buffer = join._buffer
        self._lock = join._lock
        self._policy = policy
        self._refresh_every = whole_number("refresh_every", refresh_every, 1, 10**15)
        self._draws = whole_number("draws", draws, 1, 10**6)
        self._rewards = Means()
        faults = Faults()
        self._strategy = self._checked_strategy(faults)
        self._drawing = Drawing(self._strategy)
        self._regressors = None
        if regressor is not None:
            self._regressors = Regressors(regressor, self._buffer.checker, faults)
        # Ids must differ between processes that log to one topic, whatever their seeds.
        self._prefix = uuid.uuid4().hex[:16]
        self._step = join.experiment.step
        # The arm's position and the features of each pull that has no reward yet.
        self._open: dict[str, tuple[int, Features | None]] = {}
        join.learn = self._learn
        self._buffer.declare_plain()

    def _checked_strategy(self, faults: Faults) -> Strategy:
        policy, design = self._policy, self._buffer.design
        if policy is RACE:
            return Racing(self._join, self._refresh_every)
        if (kind := design.primary_metric.kind) != MEAN:
            raise InvalidDesign(f"a river policy cannot learn a {kind}; use FlooredPolicy.racing")
        check_policy(policy, list(design.arms), design.contextual)
        if is_contextual(policy) and self._refresh_every != 1:
            raise InvalidDesign(
                "a contextual policy has a vector for each unit; leave refresh_every out"
            )
        return Bandit(policy, self._buffer, self._rewards, faults, self._refresh_every, self._draws)

    @locked
    def _pull(
        self,
        unit: Features | None,
        available: Iterable[Label] | None,
        timestamp: Timestamp | None,
        context: tuple[Any, ...],
        taken: list[Pull],
    ) -> None:
        """Draw an arm. The pull is put in `taken` in the same step that the join takes it."""
        design = self._buffer.design
        position, propensities = self._drawing.draw(design, self._step, available, unit)
        pull = Pull(f"{self._prefix}-{self._step + 1}", design.arms[position], propensities)
        offsets = None
        if self._regressors is not None:
            offsets = self._regressors.offsets(len(design.arms), unit)
        along = (
            (setitem, self._open, pull.id, (position, unit)),
            (setattr, self, "_step", self._step + 1),
            (taken.append, pull),
        )
        self._join.take_pull(*pull, timestamp, (offsets, *context), along)

    @changing
    def _withdraw(self, pull: Pull) -> None:
        along = (delitem, self._open, pull.id), (setattr, self, "_step", self._step - 1)
        self._join.withdraw_pull(pull.id, along)

    def _learn(self, id: str, reward: float) -> None:
        position, features = self._open.pop(id)
        self._rewards.add(position, reward)
        self._strategy.teach(position, reward, features)
        if self._regressors is not None:
            self._regressors.teach(position, features, reward - self._rewards.mean(position))

    def _save(self) -> SavedPolicy:
        drawing = self._drawing
        return SavedPolicy(
            join=self._join._save(),
            refresh_every=self._refresh_every,
            draws=self._draws,
            has_regressor=self._regressors is not None,
            random=drawing.random.getstate()[1],
            step=self._step,
            retired=sorted(drawing.retired),
            vectors=[(in_play, *vector) for in_play, vector in drawing.vectors.items()],
            open={id: (arm, saved_features(unit)) for id, (arm, unit) in self._open.items()},
            rewards=self._rewards.save(),
            racing=self._policy is RACE,
        )

    def _load(
        self, text: str | bytes, policy: Any, regressor: Any, weights: AllocationRate | None
    ) -> None:
        saved = SavedPolicy.from_json(text, policy, regressor)
        with opening(SavedPolicy.KIND):
            join = PullJoin.__new__(PullJoin)
            join._load(saved.join, weights)
            policy = RACE if saved.racing else policy
            self._start(join, policy, regressor, saved.refresh_every, saved.draws)
            drawing = self._drawing
            drawing.random.setstate((drawing.random.VERSION, saved.random, None))
            drawing.retired = set(saved.retired)
            for in_play, until, shares in saved.vectors:
                drawing.vectors[in_play] = Vector(until, shares)
            self._step = saved.step
            self._open = saved.open
            for arm, mean, count in saved.rewards:
                self._rewards.add(arm, mean, count)
