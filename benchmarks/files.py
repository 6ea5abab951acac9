"""`analyze` beside pandas, each in a process of its own."""

import runpy
import sys
import tempfile
from functools import partial
from pathlib import Path

from tests.support import COMMAND, ROOT

from .data import observations, write_csv
from .measuring import compared, medians, peak_megabytes, run, seconds

ROWS = 1_000_000
SHOP = ROOT / "examples" / "shop"
READERS = {
    ".csv": "pandas.read_csv({!r})",
    ".jsonl": "pandas.read_json({!r}, lines=True)",
    ".parquet": "pandas.read_parquet({!r})",
}


def measure():
    with tempfile.TemporaryDirectory() as name:
        folder, bounds = Path(name), ("--reward-bounds", "0,1")
        log, lines = write_csv(folder / "log.csv", ROWS), folder / "log.jsonl"
        work = "`analyze`, 1 million CSV rows, against `pandas.read_csv`"
        yield compared(work, *_beside_pandas([log], *bounds), "s", at_most=1.5)

        lines.write_bytes(b"\n".join(observations(ROWS)))
        work = "The same in JSON Lines, against `pandas.read_json`"
        yield compared(work, *_beside_pandas([lines], *bounds), "s", at_most=0.7)

        logs = write_csv(folder / "long.csv", 10 * ROWS), log
        times = medians(*(partial(_analyze, each, *bounds) for each in logs), rounds=3)
        yield compared("10 million CSV rows against 1", *times, "s", at_most=11)
        peaks = [peak_megabytes("analyze", each) for each in logs]
        yield compared("Their peak memory", *peaks, "MB", at_most=1.1)

        shop = runpy.run_path(SHOP / "simulate.py")
        shop["write_files"](shop["simulate"](ROWS, users_a_day=ROWS // 14), folder / "shop")
        files = sorted((folder / "shop").iterdir())
        flags = "--config", SHOP / "shop.toml", "--horizon", ROWS
        work = "The shop's join of 1 million units, against pandas reading its files"
        yield compared(work, *_beside_pandas(files, *flags, rounds=3), "s", at_most=3)


def _analyze(*arguments):
    return seconds(lambda: run(*COMMAND, "analyze", *arguments))


def _beside_pandas(logs, *flags, rounds=7):
    reading = ["import pandas", *(READERS[each.suffix].format(str(each)) for each in logs)]
    return medians(
        partial(_analyze, *logs, *flags),
        lambda: seconds(lambda: run(sys.executable, "-c", ";".join(reading))),
        rounds=rounds,
    )
