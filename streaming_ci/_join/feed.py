"""What the library's joins share: the clock, the limit, the report and the saved form."""

from typing import Any, ClassVar, Self

import msgspec

from .._base.errors import InvalidDesign, TooManyPending
from .._base.limits import Label, whole_number
from .._base.locks import changing, locked
from .._base.log_end import NO_RECORDS, LogEnd, SavedLogEnd
from .._base.stored import FORMAT, format_of, opening, parse_saved
from .._base.times import SECOND, Clock, Timestamp, instant, is_date, now
from .._decision import Counts
from .._design import AllocationRate
from .._events import EventChecker, PerArm
from .._evidence import Evidence
from .._experiment import Experiment
from .._formats import upgraded_join
from .._report import Report
from .matching import Matcher


class _Saved(msgspec.Struct):
    format: int
    kind: str
    experiment: dict[str, Any]
    settings: dict[str, Any]
    counts: Counts
    clock: tuple[int, int]
    on_wall_clock: bool
    matcher: Any
    end: SavedLogEnd = NO_RECORDS


class Feed:
    """Feeds an experiment through a matcher, which a subclass makes.

    A call first gives its event to the matcher, which takes it whole or not at all, and then lets
    time pass. If it is interrupted between the two, windows close only as later calls pass them.
    """

    _KIND: ClassVar[str]
    _matcher: Matcher
    _settings: dict[str, Any]  # the keywords that make another like it

    def __init__(self, experiment: Experiment, max_pending: int) -> None:
        if not isinstance(experiment, Experiment):
            raise InvalidDesign(
                f"experiment must be an Experiment, not {type(experiment).__name__}"
            )
        self._experiment, self._buffer = experiment, experiment._buffer
        self._max_pending = whole_number("max_pending", max_pending, 1, 10**9)
        self._clock = Clock()
        self._end = LogEnd()
        self._on_wall_clock = True  # until a timestamp is given
        self._lock = self._buffer._lock

    @property
    def experiment(self) -> Experiment:
        return self._experiment

    @changing
    def advance(self, timestamp: Timestamp | None = None) -> None:
        """Close the windows that ended before `timestamp`. Events do this too, while they come."""
        self._advance(now() if timestamp is None else instant(timestamp))

    def report(self) -> Report:
        """The experiment's report, which has the counts of every join that feeds it.

        If no event has had a timestamp, the windows that have ended by now are closed first.
        """
        if not self._lock.is_held():  # else this is a signal's handler, which may only read
            self._follow_wall_clock()
        return self._experiment.report()

    def to_json(self) -> str:
        """The experiment and all that is pending, in a form that every later release opens."""
        return (self._caught_up_copy() or self)._as_json()

    @classmethod
    def from_json(cls, text: str | bytes, *, weights: AllocationRate | None = None) -> Self:
        """Open what `to_json` gave. Your own allocation rate is not saved: pass it again."""
        join = cls.__new__(cls)
        join._load(parse_saved(text, cls._KIND), weights)
        return join

    def __getstate__(self) -> tuple[str, AllocationRate | None]:
        return self.to_json(), self._buffer.design.own_rate

    def __setstate__(self, saved: tuple[str, AllocationRate | None]) -> None:
        self._load(parse_saved(saved[0], self._KIND), saved[1])

    @locked
    def _as_json(self) -> str:
        return msgspec.json.encode(self._save()).decode()

    def _caught_up_copy(self) -> Self | None:
        """Give a copy that has done what this cannot do until a signal's handler has returned.

        That is the handler's own calls, and the work that it interrupted. None if there is none.
        """
        if not self._lock.is_held():
            return None
        calls = self._lock.deferred_by(self)
        if not calls and not self._matcher.is_stalled:
            return None
        copy = self.from_json(self._as_json(), weights=self._buffer.design.own_rate)
        for call in calls:
            call.make_on(copy)
        return copy

    def _caught_up_evidence(self) -> Evidence | None:
        copy = self._caught_up_copy()
        return None if copy is None else copy._experiment._evidence

    @locked
    def _follow_wall_clock(self) -> None:
        if self._on_wall_clock:
            self._advance(now())

    @locked
    def _attach(self, matcher: Matcher) -> None:
        """Begin to feed the experiment, whose reports have this matcher's counts from now on."""
        self._matcher = matcher
        self._experiment._evidence.joins.append(matcher)
        self._experiment._evidence.catch_ups.append(self._caught_up_evidence)

    def _save(self) -> _Saved:
        return _Saved(
            FORMAT,
            self._KIND,
            self._experiment._evidence.save(without=self._matcher),
            self._settings | {"max_pending": self._max_pending},
            self._matcher.counts,
            (self._clock.time, self._clock.last),
            self._on_wall_clock,
            self._matcher.save(),
            self._end.save(),
        )

    def _load(self, document: Any, weights: AllocationRate | None) -> None:
        format_of(document, self._KIND)
        with opening(self._KIND):
            saved = msgspec.convert(upgraded_join(document), _Saved)
            type(self).__init__(
                self, Experiment._restore(saved.experiment, weights), **saved.settings
            )
            self._matcher.load(saved.matcher)
            self._matcher.counts = saved.counts
            self._clock, self._on_wall_clock = Clock(*saved.clock), saved.on_wall_clock
            self._end = LogEnd(saved=saved.end)
            if self._buffer.predicted or self._matcher.pending:
                self._buffer.commit_to(self._buffer.predicted)

    def _assignment(
        self,
        arm: Label,
        propensities: PerArm | float | None,
        timestamp: Timestamp | None,
        *extras: Any,
    ) -> tuple[int, bytes]:
        """Check an assignment, and give its time and its row without the reward."""
        checker = self._buffer.checker
        if propensities is None:
            propensities = self._by_split(timestamp)
        start = checker.assignment(arm, propensities)
        moment, rest = self._admit(checker, timestamp, *extras)
        return moment, start + rest

    def _by_split(self, timestamp: Timestamp | None) -> list[float]:
        return self._buffer.checker.by_split(now() / SECOND if timestamp is None else timestamp)

    def _reward(
        self,
        key: str,
        reward: bytes,
        timestamp: Timestamp | None,
        id: str | None = None,
        alias: str | None = None,
    ) -> None:
        moment = self._moment(timestamp)
        self._matcher.reward(key, moment, reward, id, is_date(timestamp), alias)
        self._pass(moment)

    def _moment(self, timestamp: Timestamp | None) -> int:
        moment = now() if timestamp is None else instant(timestamp)
        self._on_wall_clock &= timestamp is None
        return moment

    def _admit(
        self,
        checker: EventChecker,
        timestamp: Timestamp | None,
        predictions: Any,
        policies: Any,
        segment: Any,
        covariates: Any,
    ) -> tuple[int, bytes]:
        """An assignment's time, and the rest of its row."""
        moment = self._moment(timestamp)
        if self._matcher.has_pending(self._max_pending):
            self._pass(moment, may_be_stray=False)  # to wait for more would lose this event
            if self._matcher.has_pending(self._max_pending):
                raise TooManyPending(
                    f"{self._max_pending:,} assignments wait behind one that has no reward yet; "
                    "set a shorter reward_window, or raise max_pending"
                )
        self._buffer.check_predictions(predictions is not None)
        rest = checker.extras(predictions, policies, segment, covariates, moment)
        self._buffer.commit_to(predictions is not None)
        return moment, rest

    def _pass(self, moment: int, may_be_stray: bool = True) -> None:
        if self._on_wall_clock:
            self._advance(moment)
            return
        # A time in the future is somebody's bad clock, and so may be one after a long silence.
        if moment <= now() and not (may_be_stray and self._end.is_stray(moment)):
            self._clock.see(moment)
        self._advance(self._clock.time)

    def _advance(self, time: int) -> None:
        self._matcher.advance(time)
        # A user's rate may refuse an event, and that must reach the call that released it.
        if callable(self._buffer.design.weights):
            self._matcher.settle()
