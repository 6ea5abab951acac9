"""Putting the rows of a plain A/B test in an order that is blind to arm and reward.

Rows go by their times, and those that share one are shuffled. The order follows from the rows
alone, so it is the same on every run and however the log was sorted.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from streaming_ci._base.arrays import Floats, Whole
from streaming_ci._base.times import DAWN
from streaming_ci._events import Columns, EventChecker
from streaming_ci._join import NO_DIGEST, digests_of

from .._addressing import Events, id_digests
from .._batches import contents
from .placed import Placed
from .sorting import sort

Digests = NDArray[np.uint64]

_SAMPLED_TIMES = 4096


def shuffled_observations(parts: Iterable[Placed], checker: EventChecker) -> Iterator[Placed]:
    """Shuffle whole events, after a sort by content that makes their own order irrelevant.

    A row that lacks a time takes that of some other row, since it may lack one for its reward.
    """
    times = _TimeSample()

    def keyed(part: Placed) -> Placed:
        digests = _content_digests(part.events, checker)
        times.add(digests, part.events.times)
        return part._replace(keys=digests)

    return shuffled_by_id(map(times.filled_in, sort(map(keyed, parts))))


class _TimeSample:
    """Keeps the times of the rows with the least digests, which are a random sample."""

    def __init__(self) -> None:
        self._digests = np.zeros(0, np.uint64)
        self._times = np.zeros(0, np.int64)
        self._rng = np.random.default_rng(1)

    def add(self, digests: Digests, times: Whole) -> None:
        is_timed = times != DAWN
        digests = np.append(self._digests, digests[is_timed])
        times = np.append(self._times, times[is_timed])
        kept = np.argsort(digests)[:_SAMPLED_TIMES]
        self._digests, self._times = digests[kept], times[kept]

    def filled_in(self, part: Placed) -> Placed:
        if not len(self._times):
            return part
        times = part.events.times
        # The lots' leading digits go on to order the rows, so take later ones.
        drawn = self._times[
            (lots_of(part.events, self._rng) * 2**20 % 1.0 * len(self._times)).astype(np.intp)
        ]
        return part._replace(
            events=part.events._replace(times=np.where(times == DAWN, drawn, times))
        )


def shuffled_by_id(parts: Iterable[Placed]) -> Iterator[Placed]:
    """Shuffle events, but keep those of one id and time together and in their order."""
    rng = np.random.default_rng(0)

    def keyed(part: Placed) -> Placed:
        return part._replace(keys=part.events.times + 1j * lots_of(part.events, rng))

    taken = 0
    for part in sort(map(keyed, parts)):
        # A pipeline orders the events of one time by their file and their serial number.
        serials = np.arange(taken, taken + len(part.keys))
        yield part._replace(files=np.zeros_like(serials), serials=serials)
        taken += len(serials)


def lots_of(events: Events, rng: np.random.Generator) -> Floats:
    """Give each event a number in [0, 1): at random, but the same for all that have one id."""
    digests = id_digests(events.ids)
    return np.where(digests == NO_DIGEST, rng.random(len(digests)), as_fractions(digests))


def as_fractions(digests: Digests) -> Floats:
    """Give numbers in [0, 1) that say nothing of an arm that was chosen by the same digest."""
    return (_mixed(digests) >> np.uint64(11)) / 2.0**53


def observations_of(events: Events, checker: EventChecker) -> Columns:
    return Columns.from_rows(contents(events.payloads)[0].tobytes(), checker.design)


def _content_digests(events: Events, checker: EventChecker) -> Digests:
    rows = observations_of(events, checker)
    columns = [events.times, rows.arms, *np.atleast_2d(rows.rewards.T)]
    if rows.covariates is not None:
        columns += list(rows.covariates.T)
    if rows.policies is not None:
        columns += list(rows.policies.reshape(events.size, -1).T)
    # With the id in it, no reward or arm decides which of two rows with one id comes first.
    digests = id_digests(events.ids)
    if rows.segments is not None:  # their numbers go by which came first, so take their labels
        labels = [label.encode() for label in checker.context.segments.numbers]
        columns.append(digests_of([*labels, b""])[rows.segments])
    for column in columns:
        digests = _mixed(digests ^ np.ascontiguousarray(column).view(np.uint64))
    return digests


def _mixed(values: Digests) -> Digests:
    """Scramble 64 bits with the last step of the SplitMix64 generator."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))
