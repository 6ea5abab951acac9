"""`streaming-ci run` and `streaming-ci serve`."""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streaming_ci._text import printable

from ._terminal import note

ConfigPath = Annotated[Path, Argument(metavar="CONFIG", help="A TOML file; see docs/kafka.md.")]


def run(
    config: ConfigPath,
    drain: Annotated[
        bool, Option("--drain", help="Stop at the ends that the topics had at the start.")
    ] = False,
) -> None:
    """Consume events from Kafka, and write reports to the estimates topic."""
    from ..kafka import Worker

    _log_to_terminal()
    worker = Worker(config)
    with until_stopped(worker._stopping):
        worker.run(drain=drain)


def serve(config: ConfigPath) -> None:
    """Serve the HTTP API and the dashboard, fed from the estimates topic."""
    from ..kafka._config import HttpSettings, load_config
    from ..kafka._serving import serving_estimates

    _log_to_terminal()
    settings = load_config(config, needs_experiments=False)
    with (
        until_stopped() as stopped,
        serving_estimates(settings, settings.http or HttpSettings(), stopped),
    ):
        stopped.wait()
    note("Stopped.")


@contextlib.contextmanager
def until_stopped(event: threading.Event | None = None) -> Iterator[threading.Event]:
    """An event that SIGTERM and Ctrl-C set."""
    stopped = event or threading.Event()

    def stop(*_: object) -> None:
        # A handler may interrupt the very thread that holds the event's lock.
        threading.Thread(target=stopped.set).start()

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stopped
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class _PlainText(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def _log_to_terminal() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_PlainText("%(asctime)s %(levelname)s %(message)s"))
    logger = logging.getLogger("streaming_ci")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
