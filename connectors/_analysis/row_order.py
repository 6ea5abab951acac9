"""Choosing the order in which an experiment takes a log's events."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from streaming_ci._base.arrays import Whole
from streaming_ci._base.times import DAWN, now
from streaming_ci._decision import NOTABLE_SHARE, Caution, caution

from .event_stream import EventStream
from .log import Log
from .order_doubts import RunningShares, TiedArms
from .placed import Placed
from .settings import Settings
from .shuffling import shuffled_by_id, shuffled_observations
from .sorting import sort
from .spool import spooled


class RowOrder:
    """For one of a stream's recipients, by its number. `doubt` takes its warnings.

    A plain A/B test is shuffled. Any other log is sorted, by time or as the user says, or taken
    as it stands.
    """

    def __init__(
        self,
        log: Log,
        stream: EventStream,
        number: int,
        settings: Settings,
        doubt: Callable[[Caution], None],
    ) -> None:
        self._log, self._stream, self._settings, self._doubt = log, stream, settings, doubt
        self._tally = stream.tallies[number]
        self._checker = stream.recipients[number].checker
        self._rules = stream.recipients[number].rules
        self._is_joined = self._rules.reward_window is not None
        self._is_windowless = settings.requests[number].is_windowless
        self.is_given = bool(settings.order_by or settings.keep_order)
        if self._is_windowless:  # its units count only at the end, so even a pipe can be sorted
            self.is_by_time = not self.is_given
        else:
            self.is_by_time = log.is_sorted_by_time(self._is_joined)

    def arranged(self, parts: Iterable[Placed]) -> Iterable[Placed]:
        if self._may_shuffle() or self._is_windowless:
            parts = spooled(part for part in parts if len(part.keys))  # which fills the tally
        if self._is_windowless:
            parts = self._with_times(parts)
        if self._may_shuffle() and not self._needs_its_order():
            return self._shuffled_units(parts) if self._is_joined else self._shuffled_rows(parts)
        return sort(parts) if self._settings.order_by or self.is_by_time else parts

    def _may_shuffle(self) -> bool:
        """Say whether the settings allow it."""
        if self.is_given or not self._checker.design.is_plain_test:
            return False
        if self._is_joined:
            return self.is_by_time
        # A pipe's interim reports cannot wait for its end.
        return not (self._log.first.source.is_live and self._settings.every)

    def _needs_its_order(self) -> bool:
        """Say whether the rows, once they are all read, forbid a shuffle."""
        # A link and an exposure of one moment have different ids, which a shuffle would part.
        return self._tally.has_propensities or (self._is_joined and self._stream.has_aliases)

    def _shuffled_rows(self, parts: Iterable[Placed]) -> Iterator[Placed]:
        if not self._tally.timed:
            parts = self._watched(parts, RunningShares(self._checker))
        elif self._tally.timeless:
            self._note_timeless("Each was put at the time of some other row.")
        return shuffled_observations(parts, self._checker)

    def _shuffled_units(self, parts: Iterable[Placed]) -> Iterator[Placed]:
        shuffled = shuffled_by_id(parts)
        return shuffled if self._rules.unit is None else self._watched(shuffled, TiedArms())

    def _watched(
        self, parts: Iterable[Placed], watch: RunningShares | TiedArms
    ) -> Iterator[Placed]:
        """Show all the parts to a watch, and take its warning before any is counted."""

        def shown(part: Placed) -> Placed:
            watch.see(part)
            return part

        seen = spooled(map(shown, parts))
        if (warning := watch.warning()) is not None:
            self._doubt(warning)
        return seen

    def _with_times(self, parts: Iterable[Placed]) -> Iterable[Placed]:
        """Give every event of units with no window a time, after which its unit's actions count."""
        tally = self._tally
        if not (tally.timeless or self.is_given):
            return parts
        if self.is_given or not tally.timed:
            return map(self._at_one_moment, parts)
        if tally.timeless > NOTABLE_SHARE * tally.timed:
            self._note_timeless("So no row's time orders the log.")
            return map(self._at_one_moment, parts)
        self._note_timeless("They were put last.")
        last = now()
        return (
            self._at(part, np.where(part.events.times == DAWN, last, part.events.times))
            for part in parts
        )

    def _at_one_moment(self, part: Placed) -> Placed:
        return self._at(part, np.zeros(len(part.keys), np.int64))

    def _at(self, part: Placed, times: Whole) -> Placed:
        keys = part.keys if self.is_given else times
        return part._replace(keys=keys, events=part.events._replace(times=times))

    def _note_timeless(self, remedy: str) -> None:
        tally = self._tally
        cause = f"{tally.timeless:,} of {tally.timeless + tally.timed:,} events have no time."
        self._doubt(caution("uncertain_order", cause=f"{cause} {remedy}"))
