"""The race that `streaming-ci demo` shows."""

import contextlib
import itertools
import sys
import time
from collections.abc import Iterator

from rich.live import Live
from rich.text import Text

from streaming_ci._design import Design
from streaming_ci._join import JoinRules
from streaming_ci._report import Report, as_text, build_report
from streaming_ci._state import Buffer
from streaming_ci.simulation import Bandit

from .._addressing import AddressBook, Recipient, Router
from .._batches import Batch, Spelling
from .._ordering import pipeline_for
from .._reading import Records
from ._simulate import observations
from ._terminal import note

_CLICK_RATES = {"a": 0.10, "b": 0.07, "c": 0.14, "d": 0.11, "e": 0.09}
_HORIZON = 40_000
_BETWEEN_REPORTS, _BETWEEN_PRINTED = 200, 4000


def race_reports(seed: int) -> Iterator[Report]:
    """Simulated events up to a winner, through the stages that a file or a topic goes through."""
    bandit = Bandit(list(_CLICK_RATES.values()), rewards="bernoulli", policy="race")
    design = Design(tuple(_CLICK_RATES), _HORIZON, name="demo", reward_bounds=(0, 1))
    buffer = Buffer(design)
    router = Router(
        AddressBook([Recipient(buffer.checker, JoinRules())], {}, "demo"), Spelling(), "demo"
    )
    pipeline = pipeline_for(JoinRules(), buffer.checker, buffer.release)
    simulated = iter(observations(bandit, _HORIZON, seed))
    while records := list(itertools.islice(simulated, _BETWEEN_REPORTS)):
        events = router.route(
            Records(Batch.of_records(records, range(len(records))), Spelling())
        ).events
        for event in events.each(events.rows, events.rows):
            pipeline.pass_through(event)
        state = buffer.read()
        report = build_report(state, pipeline.counts(design.name))
        yield report
        if _is_over(report):
            return


def _is_over(report: Report) -> bool:
    return report.status == "final" or bool(report.decision and report.decision.winner)


def paced(reports: Iterator[Report], pause: float) -> Iterator[Report]:
    for report in reports:
        time.sleep(pause)
        yield report


def show(reports: Iterator[Report]) -> None:
    note("A race between five simulated arms, whose true click rates are known.")
    with Live(auto_refresh=False) if sys.stdout.isatty() else contextlib.nullcontext() as live:
        for report in reports:
            table = as_text(report, _CLICK_RATES)
            if live is not None:
                live.update(Text(table), refresh=True)
            elif report.step % _BETWEEN_PRINTED == 0 or _is_over(report):
                print(f"{table}\n", flush=True)
