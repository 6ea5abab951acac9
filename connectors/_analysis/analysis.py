"""Sources of batches in, reports out."""

from collections.abc import Generator, Iterator, Sequence
from functools import partial

from streaming_ci._base.limits import MAX_HORIZON
from streaming_ci._report import Report

from .._batches import Progress, Say, Source
from .._config import check_sources
from .._reports import next_slot_step, with_arm_names
from .accepted import Accepted
from .count_rows import CountRows
from .count_tables import CountTable
from .designs import design_for, recipient_for
from .event_stream import EventStream
from .folding import fold
from .horizon import with_assumed_horizon
from .log import Log
from .ordering import Ordering
from .settings import Settings


def analyze(
    sources: Sequence[Source],
    settings: Settings,
    *,
    for_history: bool = False,
    note: Say = lambda message: None,
    progress: Progress = lambda amount: None,
) -> Generator[Iterator[Report], None, None]:
    """Read the sources as one log, and give each experiment's reports in turn.

    An experiment has a report every `settings.every` steps, one at each step that a `History` keeps
    if `for_history` is set, and a last one. Take them all before going on to the next experiment.
    `note` takes the messages for people. Those that cast doubt on a result are its warnings too.
    """
    _check_metrics_have_sources(sources, settings)
    next_stop = partial(_next_stop, every=settings.every or MAX_HORIZON, for_history=for_history)
    with Log(sources, settings, note, progress) as log:
        for request, accepted in zip(settings.requests, _accepted(log, settings), strict=True):
            if not request.has_horizon:
                accepted = with_assumed_horizon(accepted, log, settings.mode)
            yield (
                with_arm_names(settings.mode.restated(report), log.arm_names)
                for report in fold(accepted, next_stop)
            )


def _check_metrics_have_sources(sources: Sequence[Source], settings: Settings) -> None:
    names = [source.config_name for source in sources]
    for request in settings.requests:
        if request.configured is not None:
            check_sources(request.configured.design, names, "files; name its file SOURCE=FILE")


def _accepted(log: Log, settings: Settings) -> Iterator[Accepted]:
    """Each experiment's events, from one pass over the log."""
    if isinstance(settings.mode, CountRows):
        design = design_for(log, settings.requests[0])
        yield CountTable(log, design, settings.mode, settings).accepted()
        return
    recipients = [recipient_for(log, request) for request in settings.requests]
    stream = EventStream(log, recipients, settings)
    for number, placed in enumerate(stream.of_each()):
        ordering = Ordering(log, stream, number, settings)
        checker = recipients[number].checker
        yield Accepted(
            checker.design, ordering.chunks(placed), ordering.warnings, checker.context.segments
        )


def _next_stop(step: int, every: int, for_history: bool) -> int:
    stop = step + every - step % every
    return min(stop, next_slot_step(step)) if for_history else stop
