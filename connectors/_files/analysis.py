"""An experiment's files in, reports out."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from streaming_ci._accumulator import Accumulator
from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.limits import MAX_HORIZON
from streaming_ci._design import Design
from streaming_ci._events import Columns
from streaming_ci._report import NOTABLE_SHARE, Counts, Report, build_report, caution

from .._reports import anytime_alone, with_arm_names
from .log import Log
from .options import ReadOptions
from .ordering import Chunk, Ordering
from .source import Source
from .spool import spooled

_CELLS_IN_GROUP = 100_000


def analyze_log(
    log: Log,
    settings: dict[str, Any],
    options: ReadOptions,
    next_stop: Callable[[int], int] = lambda step: MAX_HORIZON,
) -> Iterator[Report]:
    """A report at each step before the horizon that `next_stop` asks for, then the last one.

    `settings` holds the `Experiment` settings that the user gave. The log supplies the rest.
    """
    design = _design(log, settings, options)
    ordering = Ordering(log, design, options)
    chunks = ordering.chunks()
    if "horizon" not in settings:
        chunks, horizon = _count(log.first.source, chunks, options)
        design = replace(design, horizon=horizon)
    state = Accumulator(design)
    state.segments = ordering.stream.checker.context.segments
    for report in _reports(state, chunks, next_stop):
        if ordering.stream.coarse > NOTABLE_SHARE * report.step:
            report = replace(report, warnings=[*report.warnings, caution("rounded_propensities")])
        if options.no_propensities:
            report = anytime_alone(report)
        yield with_arm_names(report, log.arm_names)


def _design(log: Log, settings: dict[str, Any], options: ReadOptions) -> Design:
    first, source = log.first.selection, log.first.source
    if not log.arms:
        raise first.missing("arm in any file", "name its column with --arm-column")
    defaults: dict[str, Any] = {"horizon": MAX_HORIZON, "name": log.experiment or Design.name}
    if options.no_propensities:
        settings = _without_propensities(settings)
    elif settings.get("contextual") and not options.among:
        defaults |= first.context(log.arms)
    elif "contextual" not in settings and source.usually_contextual:
        defaults |= _method_for_contextual(source, settings)
    if log.chosen_only and not (defaults | settings).get("contextual"):
        defaults |= _method_for_chosen_only(log, settings)
    design = Design(**{**defaults, **settings, "arms": log.arms, **_baseline(log, settings)})
    if log.chosen_only and not design.chosen_suffices:
        raise InvalidDesign(
            f"{log.chosen_only} has only the chosen arm's probability, but estimator "
            f"{design.estimator!r} with {design.weights_name} weights needs every arm's at every "
            "step. Leave out --estimator and --weights to use weighted_average with constant "
            "weights, which needs no more, or log all the probabilities"
        )
    return design


def _baseline(log: Log, settings: dict[str, Any]) -> dict[str, str]:
    """An arm's number goes before another's name."""
    given = settings.get("baseline")
    named = [arm for arm, name in log.arm_names.items() if name == given]
    return {"baseline": named[0]} if named and given not in log.arms else {}


def _without_propensities(settings: dict[str, Any]) -> dict[str, Any]:
    if "reward_bounds" not in settings:
        raise InvalidDesign("--no-propensities needs the rewards' limits, as --reward-bounds 0,1")
    if any(settings.get(each) for each in ("contextual", "policies", "segments", "weights")):
        raise InvalidDesign(
            "without propensities there are no weights, and nothing holds for a contextual "
            "policy; leave out --contextual, --policies, --segments and --weights"
        )
    return settings | {"estimator": "sample_mean", "contextual": False}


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


def _method_for_chosen_only(log: Log, settings: dict[str, Any]) -> dict[str, Any]:
    if settings.get("estimator", "weighted_average") != "weighted_average":
        return {}
    if settings.get("weights", "constant") == "constant":
        log.note(
            f"{log.chosen_only} has only the chosen arm's probability, so the estimator is "
            "weighted_average with constant weights."
        )
    return {"estimator": "weighted_average", "weights": "constant"}


def _count(
    source: Source, chunks: Iterable[Chunk], options: ReadOptions
) -> tuple[Iterator[Chunk], int]:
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
    if not options.no_propensities:
        source.note(
            f"No --horizon given, so it is the {horizon:,} accepted rows. The final interval is "
            "valid only if that length was fixed in advance."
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
