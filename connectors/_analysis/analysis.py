"""An experiment's files in, reports out."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from streaming_ci._base.errors import InvalidDesign, InvalidEvent
from streaming_ci._design import Design
from streaming_ci._events import Columns, checker_for
from streaming_ci._join import JoinRules
from streaming_ci._report import Caution, Counts, Report, build_report, caution
from streaming_ci._state import Accumulator

from .._addressing import Recipient
from .._files import OpenFile
from .._reports import anytime_alone, with_arm_names
from .count_tables import CountTable
from .designs import design_for
from .event_stream import EventStream
from .log import Log
from .ordering import Chunk, Ordering
from .settings import ReadOptions, Request
from .spool import Placed, spooled

_CELLS_IN_GROUP = 100_000


def analyze_log(
    log: Log, options: ReadOptions, next_stop: Callable[[int], int]
) -> Iterator[Iterator[Report]]:
    """For each experiment: a report at each step that `next_stop` asks for, then the last one."""
    if options.count_column:
        return iter([_of_counts(log, options, next_stop)])
    recipients = [_recipient(log, each, options) for each in options.requests]
    stream = EventStream(log, recipients, options)

    def reports(number: int, parts: Iterable[Placed]) -> Iterator[Report]:
        ordering, checker = Ordering(log, stream, number, options), recipients[number].checker
        chunks, design, assumed = ordering.chunks(parts), checker.design, list[Caution]()
        if "horizon" not in options.requests[number].settings:
            chunks, length = _count(log.first.source, chunks)
            design, assumed = _with_horizon(log, design, length, options)
        state = Accumulator(design)
        state.segments = checker.context.segments
        for report in _reports(
            state, chunks, next_stop, lambda at: ordering.warnings(at) + assumed
        ):
            report = anytime_alone(report) if options.no_propensities else report
            yield with_arm_names(report, log.arm_names)

    return itertools.starmap(reports, enumerate(stream.of_each()))


def _of_counts(log: Log, options: ReadOptions, next_stop: Callable[[int], int]) -> Iterator[Report]:
    settings = options.requests[0].settings
    table = CountTable(log, design_for(log, settings, options), options)
    design, assumed = table.design, list[Caution]()
    if "horizon" not in settings:
        design, assumed = _with_horizon(log, design, table.events, options)
    doubts = [*log.doubts.values(), *assumed]
    return _reports(Accumulator(design), table.chunks(), next_stop, lambda _: doubts)


def _with_horizon(
    log: Log, design: Design, length: int, options: ReadOptions
) -> tuple[Design, list[Caution]]:
    """The log's length stands in for one that the user did not give."""
    if options.no_propensities:
        return replace(design, horizon=length), []
    log.note(
        f"No --horizon given, so it is the {length:,} accepted "
        f"{'events' if options.count_column else 'rows'}. The final interval is valid only if that "
        "length was fixed in advance."
    )
    return replace(design, horizon=length), [caution("assumed_horizon")]


def _recipient(log: Log, request: Request, options: ReadOptions) -> Recipient:
    checker = checker_for(design_for(log, request.settings, options))
    joining, fill = dict(request.joining), None
    joined = joining.get("reward_window") is not None
    if not joined and (default := joining.pop("default_reward", None)) is not None:
        try:
            fill = checker.default(default)
        except InvalidEvent as error:
            raise InvalidDesign(f"--default-reward: {error}") from None
    rules, timed = JoinRules.checked(checker, **joining), joined or log.is_sorted_by_time(joined)
    return Recipient(checker, rules, request.start, needs_time=timed, fill=fill)


def _count(source: OpenFile, chunks: Iterable[Chunk]) -> tuple[Iterator[Chunk], int]:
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
    return again, horizon


def _reports(
    state: Accumulator,
    chunks: Iterable[Chunk],
    next_stop: Callable[[int], int],
    warnings: Callable[[int], list[Caution]],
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
                stop, shown = (
                    stop_after(taken),
                    build_report(state, counts, units, warnings(state.step)),
                )
                yield shown
        waiting.append(events)
        taken += len(events.arms)
    state.fold(Columns.joined(waiting))
    last = build_report(state, counts, units, warnings(state.step))
    if last != shown:
        yield last
