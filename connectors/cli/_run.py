"""`streaming-ci check`, `run` and `serve`."""

import contextlib
import ctypes
import gc
import logging
import platform
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from streaming_ci._base.text import printable

from ._terminal import note

if TYPE_CHECKING:
    from streaming_ci._report import Report

ConfigPath = Annotated[
    Path,
    Argument(
        metavar="CONFIG", help="A TOML file, or a folder of them; see docs/reference/config.md."
    ),
]


def check(
    config: ConfigPath,
    sample: Annotated[
        int, Option(min=1, max=100_000, help="How many records to read of each topic.")
    ] = 200,
) -> None:
    """Test the connection, permissions and topics, and show how recent records would be read."""
    from .._config import load_config
    from ..kafka._checking import Finding, check_config

    findings: list[Finding] = []

    def show(finding: Finding) -> None:
        findings.append(finding)
        print(
            f"{'ok     ' if finding.is_fine else 'PROBLEM'} {printable(finding.text)}", flush=True
        )

    _log_to_terminal("note    %(message)s")
    check_config(load_config(config), sample, show)
    raise Exit(0 if all(each.is_fine for each in findings) else 1)


def run(
    config: ConfigPath,
    drain: Annotated[
        bool, Option("--drain", help="Stop at the topics' present ends, and print the reports.")
    ] = False,
    allow_grace: Annotated[
        bool,
        Option("--allow-grace", help="Before a drain, wait for records that are on their way."),
    ] = False,
) -> None:
    """Consume events from Kafka, and write reports to the estimates topic."""
    from ..kafka import Worker

    _log_to_terminal()
    worker = Worker(config)
    _tune_process(worker._config.http is not None)
    with until_stopped(worker._status.stopping):
        worker.run(drain=drain, allow_grace=allow_grace)
    if drain and not worker._status.drained:
        note("error: stopped before the drain was complete; run it again to go on")
        raise Exit(1)
    if drain:
        for report in worker.reports().values():
            print(f"{report}\n")
        if any(map(_is_mostly_rejected, worker.reports().values())):
            note("error: nearly all records were rejected; streaming-ci check shows why")
            raise Exit(1)


def _is_mostly_rejected(report: "Report") -> bool:
    counts = report.counts
    taken = report.step + counts.pending + counts.beyond_horizon
    return counts.rejected - counts.unattributed > 9 * taken or any(
        each.code == "mostly_rejected" for each in report.warnings
    )


def serve(config: ConfigPath) -> None:
    """Serve the HTTP API and the dashboard, fed from the estimates topic."""
    from .._config import load_config
    from ..kafka._serving import serve_estimates

    _log_to_terminal()
    with until_stopped() as stopped:
        serve_estimates(load_config(config, "serve"), stopped)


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


def _tune_process(serves_http: bool) -> None:
    # Records make many short-lived tuples, which would set off full collections all the time.
    gc.set_threshold(50_000)
    if serves_http:  # a request waits this long for the worker's thread at each system call
        sys.setswitchinterval(0.0005)
    # Left to itself, glibc moves large buffers into its heap, which fragments and keeps growing.
    if platform.libc_ver()[0] == "glibc":
        m_mmap_threshold = -3
        ctypes.CDLL(None).mallopt(m_mmap_threshold, 128 << 10)


class _PlainText(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def _log_to_terminal(form: str = "%(asctime)s %(levelname)s %(message)s") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_PlainText(form))
    logger = logging.getLogger("streaming_ci")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
