"""The reward join, for a service that feeds an `Experiment` itself."""

from ..._base.atomic import Writes
from ..._base.ids import check_id, optional_id
from ..._base.limits import Label
from ..._base.locks import changing
from ..._base.times import Duration, Timestamp
from ..._decision import Counts
from ..._events import Choices, Covariates, GivenReward, PerArm
from ..._experiment import Experiment
from ..feed import Feed
from ..rules import ID_MEMORY, MAX_PENDING, JoinRules
from .matcher import IdMatcher


class RewardJoin(Feed):
    """Feeds an experiment in assignment order while rewards come later, in any order.

    Assignment order is the order of the calls to `assign` and `observe`. A reward may come before
    its assignment, and the first one for an id wins. A `timestamp` is now unless given. Safe
    across threads.

    Parameters
    ----------
    experiment
        Gets each assignment once it and all before it have their rewards.
    reward_window
        How long after its assignment a reward counts: seconds, a timedelta or text like "10m".
    default_reward
        What an assignment takes when its window closes.
    id_memory
        How many released ids are remembered, to tell repeats and late rewards.
    max_pending
        How many assignments may wait before `assign` raises TooManyPending.

    Examples
    --------
    >>> experiment = Experiment(arms=["a", "b"], horizon=100)
    >>> join = RewardJoin(experiment, reward_window="10m", default_reward=0)
    >>> join.assign("r-1", "a", [0.5, 0.5], timestamp=0)
    >>> join.assign("r-2", "b", [0.5, 0.5], timestamp=1)
    >>> join.reward("r-2", 1, timestamp=5)
    >>> experiment.step  # r-2 waits behind r-1
    0
    >>> join.advance(timestamp=601)
    >>> experiment.step, join.report().counts.defaulted
    (2, 1)
    """

    _KIND = "RewardJoin"
    _matcher: IdMatcher

    def __init__(
        self,
        experiment: Experiment,
        *,
        reward_window: Duration,
        default_reward: GivenReward,
        id_memory: int = ID_MEMORY,
        max_pending: int = MAX_PENDING,
    ) -> None:
        super().__init__(experiment, max_pending)
        checker = self._buffer.checker
        rules = JoinRules.checked(checker, reward_window, default_reward, id_memory)
        self._settings = {
            "reward_window": rules.window_seconds,
            "default_reward": rules.default_reward,
            "id_memory": rules.id_memory,
        }
        self._attach(IdMatcher(rules, checker, self._release, Counts(), self._settled))

    @changing
    def assign(
        self,
        id: str | int,
        arm: Label,
        propensities: PerArm | float | None = None,
        *,
        timestamp: Timestamp | None = None,
        predictions: PerArm | None = None,
        policies: Choices | None = None,
        segment: Label | None = None,
        covariates: Covariates | None = None,
    ) -> None:
        """Take in an assignment whose reward is still to come."""
        key = check_id(id)
        extras = predictions, policies, segment, covariates
        moment, assignment = self._assignment(arm, propensities, timestamp, *extras)
        self._matcher.assign(key, moment, assignment)
        self._pass(moment)

    @changing
    def observe(
        self,
        arm: Label,
        reward: GivenReward,
        propensities: PerArm | float | None = None,
        *,
        id: str | int | None = None,
        timestamp: Timestamp | None = None,
        predictions: PerArm | None = None,
        policies: Choices | None = None,
        segment: Label | None = None,
        covariates: Covariates | None = None,
    ) -> None:
        """Take in an assignment together with its reward. It still waits its turn."""
        key, checker = optional_id(id), self._buffer.checker
        if propensities is None:
            propensities = self._by_split(timestamp)
        row = checker.row(arm, reward, propensities)
        extras = predictions, policies, segment, covariates
        moment, rest = self._admit(checker, timestamp, *extras)
        self._matcher.observe(key, moment, row + rest)
        self._pass(moment)

    @changing
    def reward(
        self, id: str | int, reward: GivenReward, *, timestamp: Timestamp | None = None
    ) -> None:
        """Take in a reward. One that is repeated, late or never matched is only counted."""
        self._reward(check_id(id), self._buffer.checker.packed(reward), timestamp)

    def _release(self, row: bytes, size: int, along: Writes = ()) -> None:
        self._buffer.release(row, size, along)

    def _settled(self, id: str, reward: bytes) -> None:
        """Called when an assignment gets its reward or the default."""
