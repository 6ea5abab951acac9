"""`streaming-ci demo`."""

import sys
from collections.abc import Iterator
from typing import Annotated

from typer import Option

from ._simulate import Seed
from ._terminal import note


def demo(
    serve: Annotated[
        bool, Option("--serve", help="Show the dashboard too, and stay up until Ctrl-C.")
    ] = False,
    port: Annotated[int, Option(min=0, max=65535, help="The dashboard's port.")] = 8000,
    seed: Seed = 0,
) -> None:
    """Watch a simulated race, with nothing to set up."""
    from streaming_ci import Report

    from ._demo_race import paced, race_reports, show

    if not serve:
        show(paced(race_reports(seed), 0.2 if sys.stdout.isatty() else 0.0))
        return
    from .._config import HttpSettings
    from ..http._board import Board
    from ..http._server import serving
    from ._run import until_stopped

    board = Board()
    with serving(board, HttpSettings(port=port)) as address, until_stopped() as stopped:
        note(f"The dashboard is at {address}. Press Ctrl-C to stop.")

        def published() -> Iterator[Report]:
            for report in paced(race_reports(seed), 0.6):
                if stopped.is_set():
                    return
                board.publish(report)
                yield report

        show(published())
        stopped.wait()
