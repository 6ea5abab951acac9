"""From an experiment's accepted events to its reports."""

import math
from collections.abc import Callable, Iterator

from streaming_ci._decision import Counts
from streaming_ci._events import Columns
from streaming_ci._report import Report, build_report
from streaming_ci._state import Accumulator

from .accepted import Accepted

_CELLS_IN_GROUP = 100_000


def fold(accepted: Accepted, next_stop: Callable[[int], int]) -> Iterator[Report]:
    """Give a report at each step that `next_stop` asks for, and then the last one.

    Events are folded in groups that depend on the steps alone, so that a log's form cannot move a
    last digit.
    """
    state = Accumulator(accepted.design, dispersion=accepted.dispersion)
    if accepted.segments is not None:
        state.segments = accepted.segments

    def stop_after(step: int) -> float:
        stop = next_stop(step)
        return stop if stop < accepted.design.horizon else math.inf

    group = max(_CELLS_IN_GROUP // len(accepted.design.arms), 1)
    waiting: list[Columns] = []
    taken = 0
    stop = stop_after(0)
    counts, units = Counts(), None
    shown = None
    for events, arms, counts, units, cluster_size in accepted.chunks:
        if len(arms) > len(state.design.arms):
            state = state.changed(arms=arms)
            waiting = [each.widened(len(arms)) for each in waiting]
        state.cluster_size = cluster_size
        while (room := int(min(stop - taken, group - taken % group))) <= len(events.arms):
            state.fold(Columns.joined([*waiting, events.part(slice(room))]))
            waiting = []
            events = events.part(slice(room, None))
            taken += room
            if taken == stop:
                stop = stop_after(taken)
                shown = build_report(state, counts, units, accepted.warnings(state.step))
                yield shown
        waiting.append(events)
        taken += len(events.arms)
    state.fold(Columns.joined(waiting))
    last = build_report(state, counts, units, accepted.warnings(state.step))
    if last != shown:
        yield last
