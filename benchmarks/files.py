"""`analyze` beside pandas."""

import sys
import tempfile
from pathlib import Path

from tests.support import COMMAND

from .data import stamp_csv, write_csv
from .measuring import compared, medians, run, seconds


def measure():
    with tempfile.TemporaryDirectory() as folder:
        log = write_csv(Path(folder) / "log.csv", 1_000_000)
        work = "`analyze`, 1 million CSV rows, against `pandas.read_csv`"
        yield compared(work, *_beside_pandas(log), "s", at_most=2)
        stamp_csv(log)
        yield compared("The same with an id and an ISO time in each row", *_beside_pandas(log), "s")


def _beside_pandas(log):
    reading = f"import pandas; pandas.read_csv({str(log)!r})"
    return medians(
        lambda: seconds(lambda: run(*COMMAND, "analyze", log, "--reward-bounds", "0,1")),
        lambda: seconds(lambda: run(sys.executable, "-c", reading)),
    )
