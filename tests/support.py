"""Data and comparisons that many tests share."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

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
    """`actual` without the fields that reports have gained since `wanted` was written."""
    if isinstance(wanted, dict):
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


def command(*arguments, stdin=None, env=None, timeout=120):
    """Run streaming-ci in a process of its own."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        input=stdin,
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | (env or {}),
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def seeds(count):
    return pytest.mark.parametrize("seed", range(count))


def rng_for(seed):
    return np.random.default_rng(seed)
