"""Choosing the order in which an experiment takes a log's events."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from streaming_ci._base.times import DAWN
from streaming_ci._decision import Caution, caution
from streaming_ci._events import EventChecker
from streaming_ci._monitors import FALSE_ALARM, is_beyond_chance

from .event_stream import EventStream
from .log import Log
from .placed import Placed
from .settings import Settings
from .shuffling import observations_of, shuffled_by_id, shuffled_observations
from .sorting import sort
from .spool import spooled

_LOOKS_IN_A_PART = 64


class RowOrder:
    """For one of a stream's recipients, by its number. `doubt` takes its warnings."""

    def __init__(
        self,
        log: Log,
        stream: EventStream,
        number: int,
        settings: Settings,
        doubt: Callable[[Caution], None],
    ) -> None:
        self._stream, self._settings, self._doubt = stream, settings, doubt
        self._tally, recipient = stream.tallies[number], stream.recipients[number]
        self._checker = recipient.checker
        self._is_joined = recipient.rules.reward_window is not None
        self._is_windowless = settings.requests[number].is_windowless
        self.is_given = bool(settings.order_by or settings.keep_order)
        self.is_by_time = log.is_sorted_by_time(self._is_joined)
        self.is_by_time |= self._is_windowless and not self.is_given
        # A pipe's reports cannot wait for its end.
        can_wait = self.is_by_time if self._is_joined else not log.first.source.is_live
        can_wait |= not (self._is_joined or settings.every)
        self._may_shuffle = self._checker.design.is_plain_test and can_wait and not self.is_given

    def arranged(self, parts: Iterable[Placed]) -> Iterable[Placed]:
        if self._may_shuffle or self._is_windowless:
            parts = spooled(part for part in parts if len(part.keys))  # which fills the tally
        # A link and an exposure of one moment have different ids, and must keep their order.
        shuffles = self._may_shuffle and not (
            self._tally.has_propensities or (self._is_joined and self._stream.has_aliases)
        )
        if self._tally.timeless and (shuffles or self._is_windowless):
            parts = self._without_times(parts)
        if shuffles and self._is_joined:
            return shuffled_by_id(parts)
        if shuffles:
            return shuffled_observations(parts, self._checker)
        return sort(parts) if self._settings.order_by or self.is_by_time else parts

    def _without_times(self, parts: Iterable[Placed]) -> Iterator[Placed]:
        """Take all events as of one moment. Those that lack a time may be the ones with no sale."""
        if self._tally.timed:
            cause = f"{self._tally.timeless:,} rows have no time, so no row's time orders the log."
            self._doubt(caution("uncertain_order", cause=cause))
        shares = None if self._is_joined else _RunningShares(self._checker)
        for part in parts:
            times = np.full(len(part.keys), 0 if self._is_joined else DAWN)
            events = part.events._replace(times=times, dated=np.zeros(len(times), np.bool_))
            if shares is not None:
                shares.see(part)
            yield part._replace(keys=part.keys if self.is_given else times, events=events)
        if shares is not None and shares.have_moved_and_evened_out:
            cause = (
                "The rows have no times, so they were shuffled. In the log's own order, the arms' "
                "shares move more than chance allows. That is harmless if the log was sorted. If "
                "it is the order of assignment, the split was off for a while: pass --keep-order."
            )
            self._doubt(caution("uncertain_order", cause=cause))


class _RunningShares:
    """Tests the split along a log's own order, which a shuffle hides from the experiment."""

    def __init__(self, checker: EventChecker) -> None:
        self._checker = checker
        self._shares = checker.design.split_table[0]
        self._pulls = np.zeros(len(self._shares))
        self._has_failed = self._fails = False
        # Whether each reward has ever risen, and ever fallen, from one row to the next.
        self._has_moved = np.zeros((2, len(checker.design.measured)), np.bool_)
        self._changes_of_arm = 0

    @property
    def have_moved_and_evened_out(self) -> bool:
        """It does not count in a log that is plainly sorted, by its arms or by a reward."""
        rises, falls = self._has_moved
        is_sorted = self._changes_of_arm < len(self._shares) or (rises != falls).any()
        return self._has_failed and not (self._fails or is_sorted)

    def see(self, part: Placed) -> None:
        rows, shares = observations_of(part.events, self._checker), self._shares
        is_same_arm = rows.arms[1:] == rows.arms[:-1]
        moves = np.diff(rows.rewards.reshape(len(rows.arms), -1), axis=0)
        self._has_moved |= np.array(((moves > 0).any(axis=0), (moves < 0).any(axis=0)))
        self._changes_of_arm += int(np.count_nonzero(~is_same_arm))

        runs = np.array_split(rows.arms, _LOOKS_IN_A_PART)
        added = [np.bincount(run, minlength=len(shares)) for run in runs]
        pulls = self._pulls + np.cumsum(added, axis=0)
        expected = pulls.sum(axis=1, keepdims=True) * shares
        alpha = FALSE_ALARM / (2 * len(shares))
        fails = is_beyond_chance(pulls - expected, expected * (1.0 - shares), alpha)
        self._pulls = pulls[-1]
        self._has_failed |= bool(fails.any())
        self._fails = bool(fails[-1].any())
