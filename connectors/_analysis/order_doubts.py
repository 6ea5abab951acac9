"""What a shuffle would hide: a split that was off for a while, and a unit's first arm."""

import numpy as np

from streaming_ci._base.times import SECOND
from streaming_ci._decision import Caution, caution
from streaming_ci._events import EventChecker
from streaming_ci._monitors import FALSE_ALARM, is_beyond_chance

from .._addressing import ASSIGNMENT
from .._batches import contents, present
from .placed import Placed
from .shuffling import observations_of

_LOOKS_IN_A_PART = 64
_QUARTER_HOUR = 900 * SECOND  # a day begins on one, in every time zone
_MOST_TIED = 0.001  # of the exposures


class RunningShares:
    """Tests the split along a log's own order, which a shuffle hides from the experiment."""

    def __init__(self, checker: EventChecker) -> None:
        self._checker = checker
        self._shares = checker.design.split_table[0]
        self._pulls = np.zeros(len(self._shares))
        self._has_failed = self._fails = False
        # Whether each reward has ever risen, and ever fallen, from one row to the next.
        self._has_moved = np.zeros((2, len(checker.design.measured)), np.bool_)
        self._changes_of_arm = 0

    def warning(self) -> Caution | None:
        """Give one if the shares moved and evened out, unless the log is plainly sorted."""
        rises, falls = self._has_moved
        is_sorted = self._changes_of_arm < len(self._shares) or (rises != falls).any()
        if not self._has_failed or self._fails or is_sorted:
            return None
        cause = (
            "The rows have no times, so they were shuffled. In the log's own order, the arms' "
            "shares move more than chance allows. That is harmless if the log was sorted. If it "
            "is the order of assignment, the split was off for a while: pass --keep-order."
        )
        return caution("uncertain_order", cause=cause)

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


class TiedArms:
    """Counts the units that have two arms on one date, or with no time, in a shuffled log.

    Such a unit keeps the arm of its first row, so the way that the log was sorted decides.
    """

    def __init__(self) -> None:
        self._exposures = 0  # those of one unit and time count once
        self._tied = 0
        self._last = complex(np.nan), np.nan  # the latest exposure's key and arm

    def warning(self) -> Caution | None:
        if self._tied > _MOST_TIED * self._exposures:
            return caution("tied_arms", count=self._tied)
        if self._tied:
            cause = f"{self._tied:,} units have two arms at one time, and keep their first row's."
            return caution("uncertain_order", cause=cause)
        return None

    def see(self, part: Placed) -> None:
        events = part.events
        data, lengths = contents(events.payloads)
        rows = np.flatnonzero((events.kinds == ASSIGNMENT) & present(events.ids))
        keys = np.append(self._last[0], part.keys[rows])
        arms = np.append(self._last[1], data.view("<f8")[(lengths.cumsum() - lengths)[rows] // 8])
        is_again = keys[1:] == keys[:-1]
        is_tied = is_again & (arms[1:] != arms[:-1]) & (events.times[rows] % _QUARTER_HOUR == 0)
        self._exposures += int(np.count_nonzero(~is_again))
        self._tied += len(np.unique(keys[1:][is_tied]))
        self._last = keys[-1], arms[-1]
