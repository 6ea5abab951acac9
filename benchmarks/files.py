"""`analyze` beside pandas, each in a process of its own."""

import runpy
import sys
import tempfile
from functools import partial
from pathlib import Path

from tests.support import COMMAND, ROOT

from .data import observations, write_csv
from .measuring import alone, compared, medians, peak_megabytes, run, seconds

ROWS = 1_000_000
SHOP = ROOT / "examples" / "shop"
READERS = {
    ".csv": "pandas.read_csv({!r})",
    ".jsonl": "pandas.read_json({!r}, lines=True)",
}


def measure():
    (start,) = medians(lambda: seconds(lambda: run(*COMMAND, "--version")))
    yield alone("`streaming-ci --version`", start, "s")
    with tempfile.TemporaryDirectory() as name:
        folder, bounds = Path(name), ("--reward-bounds", "0,1")
        log, lines = write_csv(folder / "log.csv", ROWS), folder / "log.jsonl"
        work = "`analyze`, 1 million CSV rows, against `pandas.read_csv`"
        yield compared(work, *_beside_pandas([log], *bounds), "s")
        work = "The same against the whole analysis in pandas"
        yield compared(work, *_beside_by_hand(log, *bounds), "s", at_most=0.6)

        lines.write_bytes(b"\n".join(observations(ROWS)))
        work = "The same in JSON Lines, against `pandas.read_json`"
        yield compared(work, *_beside_pandas([lines], *bounds), "s", at_most=0.7)

        logs = write_csv(folder / "long.csv", 10 * ROWS), log
        work = "10 million CSV rows, against the whole analysis in pandas"
        yield compared(work, *_beside_by_hand(logs[0], *bounds, rounds=3), "s", at_most=0.6)
        peaks = [peak_megabytes("analyze", each) for each in logs]
        yield compared("Peak memory, 10 million rows against 1", *peaks, "MB", at_most=1.1)

        shop = runpy.run_path(SHOP / "simulate.py")
        shop["write_files"](shop["simulate"](ROWS, users_a_day=ROWS // 14), folder / "shop")
        flags = "--config", SHOP / "shop.toml", "--horizon", ROWS
        work = "The shop's join of 1 million units, against the same in pandas"
        yield compared(work, *_beside_by_hand(folder / "shop", *flags, rounds=3), "s", at_most=1)


def _analyze(*arguments):
    return seconds(lambda: run(*COMMAND, "analyze", *arguments))


def _beside_by_hand(log, *flags, rounds=5):
    script = Path(__file__).with_name("by_hand.py")
    peer = partial(seconds, partial(run, sys.executable, script, log))
    return medians(partial(_analyze, log, *flags), peer, rounds=rounds)


def _beside_pandas(logs, *flags, rounds=3):
    reading = ["import pandas", *(READERS[each.suffix].format(str(each)) for each in logs)]
    return medians(
        partial(_analyze, *logs, *flags),
        lambda: seconds(lambda: run(sys.executable, "-c", ";".join(reading))),
        rounds=rounds,
    )
