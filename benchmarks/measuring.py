"""Timing, peak memory, and the rows of the table."""

import contextlib
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.broker import Broker
from tests.connectors.kafka.kit import Kit

CLIENTS = "kafka-python", "confluent"

_WITH_PEAK = """
import atexit, re, sys
from streaming_ci.connectors.cli import main
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
main()
"""


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def medians(*measurements, rounds=7):
    """Take them in turn, so that a slow moment on the machine falls on all alike."""
    results = [[measure() for measure in measurements] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*results, strict=True)]


def compared(work, ours, peer, unit, *, at_most=None, at_least=None):
    """A row whose ratio is ours over the peer's."""
    ratio, target, verdict = ours / peer, "", ""
    if at_most is not None:
        target, verdict = f"≤ {at_most:g}", "met" if ratio <= at_most else "MISSED"
    if at_least is not None:
        target, verdict = f"≥ {at_least:g}", "met" if ratio >= at_least else "MISSED"
    return work, amount(ours, unit), amount(peer, unit), f"{ratio:.3g}", target, verdict


def alone(work, ours, unit):
    return work, amount(ours, unit), "", "", "", ""


def amount(value, unit):
    return f"{float(f'{value:.3g}'):,g} {unit}"


def run(*arguments):
    return subprocess.run(list(map(str, arguments)), check=True, capture_output=True, text=True)


def peak_megabytes(*arguments):
    """Of a streaming-ci command. Linux only."""
    return int(run(sys.executable, "-c", _WITH_PEAK, *arguments).stdout.split()[-1]) / 1024


@contextlib.contextmanager
def kits():
    """Starts a broker, and gives a function that makes a Kit on it."""
    with Broker() as broker, tempfile.TemporaryDirectory() as folder:
        yield lambda client="confluent": Kit(
            broker.address, client, Path(tempfile.mkdtemp(dir=folder))
        )
