"""An experiment's files in, reports out."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from streaming_ci._accumulator import Accumulator
from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.limits import MAX_HORIZON
from streaming_ci._design import Design
from streaming_ci._events import Columns
from streaming_ci._report import Counts, Report, build_report

from .._records import Naming
from .event_stream import Chunk, EventStream
from .log_file import LogFile
from .options import ReadOptions
from .source import EmptyLog, Source
from .spool import spooled

_CELLS_IN_GROUP = 100_000


def analyze_log(
    sources: Sequence[tuple[Source, Naming]],
    settings: dict[str, Any],
    options: ReadOptions,
    next_stop: Callable[[int], int] = lambda step: MAX_HORIZON,
) -> Iterator[Report]:
    """A report at each step before the horizon that `next_stop` asks for, then the last one.

    `settings` holds the `Experiment` settings that the user gave. The log supplies the rest.
    """
    logs = _opened(sources, settings, options)
    source, name = logs[0].source, _one_experiment(logs)
    if not (arms := list(dict.fromkeys(arm for log in logs for arm in log.detected.arms))):
        raise logs[0].selection.missing("arm in any file", "name its column with --arm-column")
    defaults: dict[str, Any] = {"horizon": MAX_HORIZON, "name": name or Design.name}
    chosen = [log.source for log in logs if log.detected.form == "chosen" and not options.among]
    if settings.get("contextual") and not options.among:
        defaults |= next(log for log in logs if log.selection.has_arms).selection.context(arms)
    elif "contextual" not in settings and source.usually_contextual:
        defaults |= _method_for_contextual(source, settings)
    if chosen and not (defaults | settings).get("contextual"):
        defaults |= _method_for_chosen_only(chosen[0], settings)
    design = Design(**{**defaults, **settings, "arms": arms})
    if chosen and not design.chosen_suffices:
        raise InvalidDesign(
            f"{chosen[0].name} has only the chosen arm's probability, but estimator "
            f"{design.estimator!r} with {design.weights_name} weights needs every arm's at every "
            "step. Leave out --estimator and --weights to use weighted_average with constant "
            "weights, which needs no more, or log all the probabilities"
        )

    stream = EventStream(logs, design, options)
    chunks = stream.chunks()
    if "horizon" not in settings:
        chunks, horizon = _count(source, chunks)
        design = replace(design, horizon=horizon)
    state = Accumulator(design)
    state.segments = stream.segments
    for report in _reports(state, chunks, next_stop):
        _one_experiment(logs)
        yield report


def _opened(
    sources: Sequence[tuple[Source, Naming]], settings: dict[str, Any], options: ReadOptions
) -> list[LogFile]:
    """One of several files may be empty, as on a day with no refunds."""
    logs, whole = [], len(sources) == 1 and options.among is None
    for source, naming in sources:
        try:
            logs.append(LogFile(source, naming, settings, options, whole))
        except EmptyLog as error:
            if not logs and source is sources[-1][0]:
                raise
            source.note(f"{error}.")
    return logs


def _one_experiment(logs: list[LogFile]) -> str | None:
    names = {log.selection.experiment: log for log in logs if log.selection.experiment}
    if len(names) > 1:
        raise logs[0].selection.several_experiments(names)
    return next(iter(names), None)


def _method_for_contextual(source: Source, settings: dict[str, Any]) -> dict[str, Any]:
    """Naming a method is a way of saying that the log is not contextual."""
    if settings.keys() & {"estimator", "weights"} or settings.get("interval") == "wilson":
        source.note(
            f"{source.name} may be from a contextual policy, which this method does not allow for."
        )
        return {}
    source.note(
        f"{source.name} is from Vowpal Wabbit, so its probabilities are taken to depend on the "
        "unit. If they do not, --no-contextual gives narrower intervals."
    )
    return {"contextual": True}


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
    accepted = pending = 0

    def counted() -> Iterator[Chunk]:
        nonlocal accepted, pending
        for chunk in chunks:
            accepted, pending = accepted + len(chunk.events.arms), chunk.counts.pending
            yield chunk

    again = spooled(counted())
    horizon = accepted + pending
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
    taken, stop, counts, units, shown = 0, stop_after(0), Counts(), None, None
    for events, arms, counts, units in chunks:
        if len(arms) > len(state.design.arms):
            state, waiting = state.changed(arms=arms), [each.widened(len(arms)) for each in waiting]
        while (room := int(min(stop - taken, group - taken % group))) <= len(events.arms):
            state.fold(Columns.joined([*waiting, events.part(slice(room))]))
            waiting, events, taken = [], events.part(slice(room, None)), taken + room
            if taken == stop:
                stop, shown = stop_after(taken), build_report(state, counts, units)
                yield shown
        waiting.append(events)
        taken += len(events.arms)
    state.fold(Columns.joined(waiting))
    last = build_report(state, counts, units)
    if last != shown:
        yield last
