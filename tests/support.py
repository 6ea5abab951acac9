"""Data and comparisons that many tests share."""

import csv
import io
import json
import logging
import sys
from pathlib import Path

import numpy as np
import pytest

from streaming_ci.connectors.cli import _run, main

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
REAL = ROOT.parent / "shared" / "data" / "real"
COMMAND = [sys.executable, "-m", "streaming_ci.connectors.cli"]

needs_real_data = pytest.mark.skipif(not REAL.exists(), reason="the real logs are not here")


def expected(folder):
    return json.loads((folder / "expected.json").read_text())


def read_log(path):
    """The labels, then the columns that update_many takes."""
    with path.open() as file:
        rows = list(csv.DictReader(file))
    labels = [name[2:] for name in rows[0] if name.startswith("p_")]
    vectors = [[float(row[f"p_{label}"]) for label in labels] for row in rows]
    return labels, [row["arm"] for row in rows], [float(row["reward"]) for row in rows], vectors


def random_log(rng, length, size=3, *, binary=False, concentration=1.0):
    vectors = rng.dirichlet([concentration] * size, length) * 0.97 + 0.03 / size
    arms = (rng.random((length, 1)) > vectors.cumsum(axis=1)[:, :-1]).sum(axis=1)
    rewards = (rng.random(length) < 0.3) * 1.0 if binary else rng.normal(arms * 0.3, 1.0)
    return arms, rewards, vectors


def assert_close(actual, wanted, rel=1e-9, path="report"):
    """Documents are equal, up to rounding in their floats."""
    if isinstance(wanted, dict):
        assert actual.keys() == wanted.keys(), path
        for key in wanted:
            assert_close(actual[key], wanted[key], rel, f"{path}.{key}")
    elif isinstance(wanted, list):
        assert len(actual) == len(wanted), f"{path}: {actual} != {wanted}"
        for index, pair in enumerate(zip(actual, wanted, strict=True)):
            assert_close(*pair, rel, f"{path}[{index}]")
    elif isinstance(wanted, float):
        assert actual == pytest.approx(wanted, rel=rel, abs=1e-13), f"{path}: {actual} != {wanted}"
    else:
        assert actual == wanted, f"{path}: {actual!r} != {wanted!r}"


def as_of(wanted, actual):
    """`actual` without the fields that reports have gained since `wanted` was written.

    `max_loss` has been corrected since, and may only have shrunk.
    """
    if isinstance(wanted, dict):
        if wanted.get("max_loss"):
            assert 0 <= actual["max_loss"] <= wanted["max_loss"] * (1 + 1e-9)
            actual = actual | {"max_loss": wanted["max_loss"]}
        return {key: as_of(wanted[key], actual[key]) for key in wanted}
    if isinstance(wanted, list):
        return [as_of(*pair) for pair in zip(wanted, actual, strict=True)]
    return actual


def assert_has_values(report, wanted):
    """`wanted` is an entry of an expected.json: values by arm, or by "arm - baseline"."""
    rows = {row["arm"]: row for row in report["arms"]}
    rows |= {f"{row['arm']} - {row['baseline']}": row for row in report["contrasts"]}
    for name, values in wanted.items():
        assert_close({key: rows[name][key] for key in values}, values, path=name)


class Outcome:
    def __init__(self, code, out, err):
        self.code, self.out, self.err = code, out, err

    @property
    def report(self):
        assert self.code == 0, self.err
        return json.loads(self.out.splitlines()[-1])

    @property
    def report_at_its_length(self):
        """The report as it would be if the log's length had been given as the horizon."""
        report = self.report
        warnings = [each for each in report["warnings"] if each["code"] != "assumed_horizon"]
        assert len(warnings) == len(report["warnings"]) - 1
        return report | {"warnings": warnings, "anytime_agrees": None}

    def refused(self, *parts):
        """It exited as for bad input, with no result and a message that holds each part."""
        return self.code == 2 and not self.out and all(part in self.err for part in parts)

    def __repr__(self):
        return f"exit {self.code}: {self.err}{self.out[:300]}"


def command(*arguments):
    """Runs the command line in this process, and undoes what it does to a process of its own."""
    out, err, logger = io.StringIO(), io.StringIO(), logging.getLogger("streaming_ci")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(sys, "argv", ["streaming-ci", *map(str, arguments)])
        patch.setattr(sys, "stdout", out)
        patch.setattr(sys, "stderr", err)
        patch.setattr(logger, "handlers", [])
        patch.setattr(logger, "level", logger.level)
        patch.setattr(_run, "_tune_process", lambda serves_http: None)
        main()
    return Outcome(stop.value.code, out.getvalue(), err.getvalue())


def seeds(count, long=0):
    """With `long` more that make test leaves out."""
    more = [pytest.param(count + each, marks=pytest.mark.long) for each in range(long)]
    return pytest.mark.parametrize("seed", [*range(count), *more])


def rng_for(seed):
    return np.random.default_rng(seed)
