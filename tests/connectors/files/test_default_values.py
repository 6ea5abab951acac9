"""A metric's `default`, which stands for a missing value in the library, in files and on Kafka."""

import json
import math
import tomllib

import pandas as pd
import pytest

from streaming_ci import Experiment, InvalidEvent, UnitJoin
from streaming_ci.connectors._config import load_config
from tests.connectors.kafka.offline import reports_of
from tests.support import command

METRICS = {"spent": {"default": 2}, "seen": {}}
SPENT = [10, None, math.nan, 6]  # whose mean is 5, with the default
CONFIG = """
[kafka]
topics = ["events"]
[experiments.shop]
arms = ["a", "b"]
horizon = 100
split = "even"
"""
BY_ROW = CONFIG + 'metrics.spent = { value = "total", default = 2 }\n'
BY_UNIT = CONFIG + (
    'unit = "user"\nreward_window = "1m"\n'
    'metrics.spent = { when = { event = "buy" }, value = "total", default = 2 }\n'
)


def test_in_the_library():
    one_by_one, at_once = (
        Experiment(["a", "b"], 100, split="even", metrics=METRICS, primary="spent") for _ in "12"
    )
    for spent in SPENT:
        one_by_one.update("a", {"seen": 1} if spent is None else {"seen": 1, "spent": spent})
    at_once.update_many(["a"] * 4, pd.DataFrame({"spent": SPENT, "seen": 1}))
    for experiment in (one_by_one, at_once):
        assert experiment.report().to_dict()["arms"][0]["sample_mean"] == pytest.approx(5)
    with pytest.raises(InvalidEvent, match="'seen'"):
        at_once.update_many(["a"], pd.DataFrame({"spent": [1], "seen": [math.nan]}))


def test_in_a_join_for_units():
    spent = {"when": {"event": "buy"}, "value": "total", "default": 2}
    experiment = Experiment(["a", "b"], 100, split="even", metrics={"spent": spent})
    join = UnitJoin(experiment, reward_window="1m")
    for user, total in enumerate(SPENT):
        join.expose(f"u{user}", "a", timestamp=1e9)
        join.action(f"u{user}", {"event": "buy", "total": total}, timestamp=1e9)
    join.advance(2e9)
    assert join.report().to_dict()["arms"][0]["sample_mean"] == pytest.approx(5)


def records(config, totals):
    rows = [{"arm": "a", "total": total, "timestamp": 1e9} for total in totals]
    if config is BY_UNIT:
        rows = [row | {"user": f"u{n}", "event": "buy"} for n, row in enumerate(rows)]
        rows += 2 * [{"user": "u0", "event": "visit", "timestamp": 1.1e9}]
    return [json.dumps(row).encode() for row in rows]


@pytest.mark.parametrize("config", [BY_ROW, BY_UNIT], ids=["rows", "units"])
def test_in_a_file_and_on_a_topic(config, tmp_path):
    def analyze(totals):
        (tmp_path / "c.toml").write_text(config)
        (tmp_path / "log.jsonl").write_bytes(b"\n".join(records(config, totals)))
        return command("analyze", tmp_path / "log.jsonl", "--config", tmp_path / "c.toml", "--json")

    assert analyze(SPENT).report["arms"][0]["sample_mean"] == pytest.approx(5)
    assert analyze([10, None, "free", 6]).refused("line 3", "'free'")
    reports, dead_letters = reports_of(load_config(tomllib.loads(config)), records(config, SPENT))
    assert (reports["shop"]["arms"][0]["sample_mean"], dead_letters) == (pytest.approx(5), [])
