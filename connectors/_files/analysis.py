"""A log in, reports out."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streaming_ci._accumulator import Accumulator
from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.limits import MAX_HORIZON
from streaming_ci._design import Design
from streaming_ci._events import Columns, EventChecker
from streaming_ci._report import Counts, Report, build_report

from .arm_detection import ArmDetection
from .event_stream import Chunk, EventStream
from .formats import read_batches
from .options import ReadOptions
from .selection import Selection
from .source import Source
from .spool import spooled

_CELLS_IN_GROUP = 100_000


def analyze_log(
    source: Source,
    settings: dict[str, Any],
    options: ReadOptions,
    next_stop: Callable[[int], int] = lambda step: MAX_HORIZON,
) -> Iterator[Report]:
    """A report at each step before the horizon that `next_stop` asks for, then the last one.

    `settings` holds the `Experiment` settings that the user gave. The log supplies the rest.
    """
    selection = Selection(source, read_batches(source, options.fields), options)
    detected = ArmDetection(source, selection, settings.get("arms"), options)
    defaults: dict[str, Any] = {"horizon": MAX_HORIZON, "name": selection.experiment or Design.name}
    if detected.form == "chosen":
        defaults |= _method_for_chosen_only(source, settings)
    design = Design(**{**defaults, **settings, "arms": detected.arms})
    checker = EventChecker(design)
    if detected.form == "chosen" and not design.chosen_suffices:
        raise InvalidDesign(
            f"{source.name} has only the chosen arm's probability, but estimator "
            f"{design.estimator!r} with {design.weights_name} weights needs every arm's at every "
            "step. Leave out --estimator and --weights to use weighted_average with constant "
            "weights, which needs no more, or log all the probabilities"
        )

    chunks = EventStream(source, selection, detected, checker, options).chunks()
    if "horizon" not in settings:
        chunks, horizon = _count(source, chunks)
        design = replace(design, horizon=horizon)
    return _reports(Accumulator(design), chunks, next_stop)


def _method_for_chosen_only(source: Source, settings: dict[str, Any]) -> dict[str, Any]:
    if settings.get("estimator", "weighted_average") != "weighted_average":
        return {}
    if settings.get("weights", "constant") == "constant":
        source.note(
            f"{source.name} has only the chosen arm's probability, so the estimator is "
            "weighted_average with constant weights."
        )
    return {"estimator": "weighted_average", "weights": "constant"}


def _count(source: Source, chunks: Iterable[Chunk]) -> tuple[Iterator[Chunk], int]:
    """The weights need the horizon from the first step, so the accepted events wait on disk."""
    accepted, counts = 0, Counts()

    def counted() -> Iterator[Chunk]:
        nonlocal accepted, counts
        for events, counts in chunks:
            accepted += len(events.arms)
            yield events, counts

    again = spooled(counted())
    horizon = accepted + counts.pending
    if not horizon:
        raise source.error("no row could be used")
    source.note(
        f"No --horizon given, so it is the {horizon:,} accepted rows. The final interval is valid "
        "only if that length was fixed in advance."
    )
    return again, horizon


def _reports(
    state: Accumulator, chunks: Iterable[Chunk], next_stop: Callable[[int], int]
) -> Iterator[Report]:
    """Folds in groups that depend on the steps alone, so a log's form cannot move a last digit."""

    def stop_after(step: int) -> float:
        return stop if (stop := next_stop(step)) < state.design.horizon else math.inf

    group = max(_CELLS_IN_GROUP // len(state.design.arms), 1)
    waiting: list[Columns] = []
    taken, stop, counts, shown = 0, stop_after(0), Counts(), None
    for events, counts in chunks:
        while (room := int(min(stop - taken, group - taken % group))) <= len(events.arms):
            state.fold(_joined([*waiting, _part(events, slice(room))]))
            waiting, events, taken = [], _part(events, slice(room, None)), taken + room
            if taken == stop:
                stop, shown = stop_after(taken), build_report(state, counts)
                yield shown
        waiting.append(events)
        taken += len(events.arms)
    state.fold(_joined(waiting))
    last = build_report(state, counts)
    if last != shown:
        yield last


def _part(events: Columns, rows: slice) -> Columns:
    return Columns(events.arms[rows], events.rewards[rows], events.propensities[rows])


def _joined(parts: list[Columns]) -> Columns:
    arms, rewards, propensities, _ = zip(*parts, strict=True)
    return Columns(np.concatenate(arms), np.concatenate(rewards), np.concatenate(propensities))
