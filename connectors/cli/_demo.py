"""`streaming-ci demo`."""

import contextlib
import itertools
import sys
import time
from collections.abc import Iterator
from typing import Annotated

from typer import Option

from streaming_ci import Report
from streaming_ci._accumulator import Buffer
from streaming_ci._design import Design
from streaming_ci._join import JoinRules
from streaming_ci._report import build_report

from .._addressing import AddressBook, Recipient, Router
from .._batches import Batch, Spelling
from .._ordering import Pipeline
from .._reading import Records
from ._simulate import Seed, observations
from ._terminal import note

_CLICK_RATES = {"a": 0.10, "b": 0.12, "c": 0.20}
_HORIZON = 40_000
# A high floor keeps enough traffic on the losing arms for a verdict before the horizon.
_FLOOR_DECAY = 0.3
_REPORTS = 100


def demo(
    serve: Annotated[
        bool, Option("--serve", help="Show the dashboard too, and stay up until Ctrl-C.")
    ] = False,
    port: Annotated[int, Option(min=0, max=65535, help="The dashboard's port.")] = 8000,
    seed: Seed = 0,
) -> None:
    """Watch a simulated bandit, with nothing to set up."""
    if not serve:
        _show(_paced(_reports(seed), 10.0 if sys.stdout.isatty() else 0.0))
        return
    from .._config import HttpSettings
    from ..http._board import Board
    from ..http._server import serving
    from ._run import until_stopped

    board = Board()
    with serving(board, HttpSettings(port=port)) as address, until_stopped() as stopped:
        note(f"The dashboard is at {address}. Press Ctrl-C to stop.")

        def published() -> Iterator[Report]:
            for report in _paced(_reports(seed), 40.0):
                if stopped.is_set():
                    return
                board.publish(report)
                yield report

        _show(published())
        stopped.wait()


def _reports(seed: int) -> Iterator[Report]:
    """Simulated events, through the stages that a file or a topic goes through."""
    from streaming_ci.simulation import Bandit

    rates = list(_CLICK_RATES.values())
    bandit = Bandit(rates, rewards="bernoulli", floor_decay=_FLOOR_DECAY, batch=20)
    design = Design(
        tuple(_CLICK_RATES), _HORIZON, name="demo", floor_decay=_FLOOR_DECAY, reward_bounds=(0, 1)
    )
    buffer = Buffer(design)
    router = Router(
        AddressBook([Recipient(buffer.checker, JoinRules())], {}, "demo"), Spelling(), "demo"
    )
    pipeline = Pipeline(JoinRules(), buffer.checker, buffer.release)
    simulated = iter(observations(bandit, _HORIZON, seed))
    while records := list(itertools.islice(simulated, _HORIZON // _REPORTS)):
        events = router.route(
            Records(Batch.of_records(records, range(len(records))), Spelling())
        ).events
        for event in events.each(events.rows, events.rows):
            pipeline.pass_through(event)
        with buffer as state:
            report = build_report(state, pipeline.current_counts())
        yield report


def _paced(reports: Iterator[Report], seconds: float) -> Iterator[Report]:
    start = time.monotonic()
    for report in reports:
        time.sleep(max(start + seconds * report.step / report.horizon - time.monotonic(), 0.0))
        yield report


def _show(reports: Iterator[Report]) -> None:
    from rich.live import Live
    from rich.text import Text

    from streaming_ci._report import as_text

    note("Thompson sampling on three simulated arms, whose true click rates are known.")
    with Live(auto_refresh=False) if sys.stdout.isatty() else contextlib.nullcontext() as live:
        for report in reports:
            table = as_text(report, _CLICK_RATES)
            if live is not None:
                live.update(Text(table), refresh=True)
            elif report.step % (_HORIZON // 4) == 0:
                print(f"{table}\n", flush=True)
