"""`analyze` beside pandas."""

import sys
import tempfile
from pathlib import Path

from tests.support import COMMAND

from .data import write_csv
from .measuring import compared, medians, run, seconds


def measure():
    with tempfile.TemporaryDirectory() as folder:
        log = write_csv(Path(folder) / "log.csv", 1_000_000)
        reading = f"import pandas; pandas.read_csv({str(log)!r})"
        ours, pandas = medians(
            lambda: seconds(lambda: run(*COMMAND, "analyze", log, "--reward-bounds", "0,1")),
            lambda: seconds(lambda: run(sys.executable, "-c", reading)),
        )
    yield compared(
        "`analyze`, 1 million CSV rows, against `pandas.read_csv`", ours, pandas, "s", at_most=2
    )
