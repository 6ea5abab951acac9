"""Putting the rows of a plain A/B test in an order that is blind to arm and reward.

Rows go by their times, and those that share one are shuffled. The order follows from the rows
alone, so it is the same on every run and however the log was sorted.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from streaming_ci._base.arrays import Floats
from streaming_ci._events import Columns, EventChecker
from streaming_ci._join import NO_DIGEST, digests_of

from .._addressing import Events, id_digests
from .._batches import contents
from .placed import Placed
from .sorting import sort

Digests = NDArray[np.uint64]


def shuffled_observations(parts: Iterable[Placed], checker: EventChecker) -> Iterator[Placed]:
    """Shuffle whole events, after a sort by content that makes their own order irrelevant."""
    by_content = sort(part._replace(keys=_content_digests(part.events, checker)) for part in parts)
    return shuffled_by_id(by_content)


def shuffled_by_id(parts: Iterable[Placed]) -> Iterator[Placed]:
    """Shuffle events, but keep those of one id and time together and in their order."""
    rng = np.random.default_rng(0)

    def keyed(part: Placed) -> Placed:
        digests = id_digests(part.events.ids)
        lots = np.where(digests == NO_DIGEST, rng.random(len(digests)), as_fractions(digests))
        return part._replace(keys=part.events.times + 1j * lots)

    taken = 0
    for part in sort(map(keyed, parts)):
        # A pipeline orders the events of one time by their file and their serial number.
        serials = np.arange(taken, taken + len(part.keys))
        yield part._replace(files=np.zeros_like(serials), serials=serials)
        taken += len(serials)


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
    digests = np.zeros(events.size, np.uint64)
    if rows.segments is not None:  # their numbers go by which came first, so take their labels
        labels = [label.encode() for label in checker.context.segments.numbers]
        digests = digests_of([*labels, b""])[rows.segments]
    for column in columns:
        digests = _mixed(digests ^ np.ascontiguousarray(column).view(np.uint64))
    return digests


def _mixed(values: Digests) -> Digests:
    """Scramble 64 bits with the last step of the SplitMix64 generator."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))
