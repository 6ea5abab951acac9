"""The reward join, for a service that feeds an `Experiment` itself."""

import threading
from dataclasses import replace
from typing import SupportsFloat

from .._base.errors import InvalidDesign, TooManyPending
from .._base.limits import Label, whole_number
from .._base.times import Clock, Duration, Timestamp, instant, now
from .._events import PerArm
from .._experiment import Experiment
from .._report import Counts, Report, build_report
from .matching import ID_MEMORY, MAX_PENDING, JoinRules, Matcher, check_id


class RewardJoin:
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

    def __init__(
        self,
        experiment: Experiment,
        *,
        reward_window: Duration,
        default_reward: float,
        id_memory: int = ID_MEMORY,
        max_pending: int = MAX_PENDING,
    ) -> None:
        if not isinstance(experiment, Experiment):
            raise InvalidDesign(
                f"experiment must be an Experiment, not {type(experiment).__name__}"
            )
        self._buffer = buffer = experiment._buffer
        self._max_pending = whole_number("max_pending", max_pending, 1, 10**9)
        self._counts = Counts()
        rules = JoinRules.checked(buffer.checker, reward_window, default_reward, id_memory)
        self._matcher = Matcher(rules, self._release, self._counts, self._settled)
        self._clock = Clock()
        self._on_wall_clock = True  # until a timestamp is given
        self._lock = threading.RLock()

    def assign(
        self,
        id: str | int,
        arm: Label,
        propensities: PerArm | float,
        *,
        timestamp: Timestamp | None = None,
        predictions: PerArm | None = None,
    ) -> None:
        """Take in an assignment whose reward is still to come."""
        key, checker = check_id(id), self._buffer.checker
        assignment = checker.assignment(arm, propensities) + checker.predictions(predictions)
        with self._lock:
            moment = self._admit(timestamp, predictions is not None)
            self._matcher.assign(key, moment, assignment)
            self._pass(moment)

    def observe(
        self,
        arm: Label,
        reward: SupportsFloat,
        propensities: PerArm | float,
        *,
        id: str | int | None = None,
        timestamp: Timestamp | None = None,
        predictions: PerArm | None = None,
    ) -> None:
        """Take in an assignment together with its reward. It still waits its turn."""
        key, checker = None if id is None else check_id(id), self._buffer.checker
        row = checker.row(arm, reward, propensities) + checker.predictions(predictions)
        with self._lock:
            moment = self._admit(timestamp, predictions is not None)
            self._matcher.observe(key, moment, row)
            self._pass(moment)

    def reward(
        self, id: str | int, reward: SupportsFloat, *, timestamp: Timestamp | None = None
    ) -> None:
        """Take in a reward. One that is repeated, late or never matched is only counted."""
        key, value = check_id(id), self._buffer.checker.reward(reward)
        with self._lock:
            moment = self._moment(timestamp)
            self._matcher.reward(key, moment, value)
            self._pass(moment)

    def advance(self, timestamp: Timestamp | None = None) -> None:
        """Close the windows that ended before `timestamp`. Events do this too, while they come."""
        with self._lock:
            self._matcher.advance(now() if timestamp is None else instant(timestamp))

    def report(self) -> Report:
        """The experiment's report, with the join's counts.

        If no event has had a timestamp, the windows that have ended by now are closed first.
        """
        with self._lock:
            if self._on_wall_clock:
                self.advance()
            counts = replace(self._counts, pending=len(self._matcher.waiting))
            with self._buffer as state:
                return build_report(state, counts)

    def _release(self, row: bytes) -> None:
        self._buffer.append(row)

    def _settled(self, id: str, reward: float) -> None:
        """Called when an assignment gets its reward or the default."""

    def _moment(self, timestamp: Timestamp | None) -> int:
        moment = now() if timestamp is None else instant(timestamp)
        self._on_wall_clock &= timestamp is None
        return moment

    def _admit(self, timestamp: Timestamp | None, predicted: bool) -> int:
        moment = self._moment(timestamp)
        if len(self._matcher.waiting) >= self._max_pending:
            self._pass(moment)
            if len(self._matcher.waiting) >= self._max_pending:
                raise TooManyPending(
                    f"{self._max_pending:,} assignments wait behind one that has no reward yet; "
                    "set a shorter reward_window, or raise max_pending"
                )
        self._buffer.commit_to(predicted)
        return moment

    def _pass(self, moment: int) -> None:
        if self._on_wall_clock:
            self._matcher.advance(moment)
            return
        if moment <= now():  # a time in the future is somebody's bad clock
            self._clock.see(moment)
        self._matcher.advance(self._clock.time)
