"""A made-up shop, and `init` followed by the command that it prints."""

import csv
import json
import shlex
import tomllib
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from streaming_ci.connectors._config import load_config
from tests.connectors.kafka.offline import reports_of
from tests.support import command

START = datetime(2026, 3, 2, tzinfo=UTC)
SOON = timedelta(minutes=5)
LATER = START + timedelta(days=30)  # by when every window has closed


@dataclass
class User:
    id: str
    arm: str
    time: datetime
    spent: float | None  # None if they bought nothing


def shop(size=200, share=lambda day: 0.5, days=10):
    """Users who arrive evenly. `share` gives the chance of the arm `test` on each day."""
    rng = np.random.default_rng(0)
    users = []
    for number in range(size):
        day = days * number / size
        arm = "test" if rng.random() < share(day) else "control"
        spent = float(rng.integers(10, 50)) if rng.random() < 0.3 else None
        users.append(User(f"u{number}", arm, START + timedelta(days=day), spent))
    return users


def buyers(users):
    return [user for user in users if user.spent is not None]


def write(path, rows):
    rows = list(rows)
    with path.open("w", newline="") as file:
        if path.suffix == ".csv":
            writer = csv.DictWriter(file, list({key: None for row in rows for key in row}))
            writer.writeheader()
            writer.writerows(rows)
        else:
            file.writelines(json.dumps(row, default=datetime.isoformat) + "\n" for row in rows)
    return path


class Drafted:
    def __init__(self, folder, *arguments):
        path = folder / "drafted.toml"
        path.unlink(missing_ok=True)
        outcome = command("init", *arguments, "-o", path)
        assert outcome.code == 0, outcome.err
        self.said, self.text = outcome.err, path.read_text()
        self.config = tomllib.loads(self.text)
        self.settings = next(iter(self.config["experiments"].values()))
        self.command = shlex.split(outcome.out.splitlines()[-1])[1:]

    def analyze(self, *flags):
        return command(*self.command, "--json", *flags).report

    def on_a_topic(self, path):
        """The report of a worker that reads the file's lines from the topic of its name."""
        config = load_config(self.config | {"kafka": {"topics": [path.stem]}})
        lines = path.read_bytes().splitlines()
        (report,) = reports_of(config, lines)[0].values()
        return report

    def says(self, *parts):
        """One remark on standard error has every part, and so do the config's comments."""
        comments = " ".join(line[2:] for line in self.text.splitlines() if line.startswith("# "))
        told = any(all(part in line for part in parts) for line in self.said.splitlines())
        return told and all(part in comments for part in parts)


def results(report, metric=None):
    """Each arm's count and total, the baseline first."""
    metrics = {each["name"]: each for each in report["metrics"]}
    rows = report["arms"] if metric is None else metrics[metric]["arms"]
    return [(row["arm"], row["pulls"], row["sample_mean"] * row["pulls"]) for row in rows]


def truth(users, labels=("control", "test"), value=lambda user: user.spent or 0):
    counts, totals = Counter(), Counter()
    for user in users:
        counts[user.arm] += 1
        totals[user.arm] += value(user)
    return [
        (label, counts[arm], pytest.approx(totals[arm]))
        for arm, label in zip(("control", "test"), labels, strict=True)
    ]


def bought(user):
    return user.spent is not None
