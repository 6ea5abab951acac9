"""Covariates, history, ratios and windows in files."""

import json
import runpy

import pandas as pd
import pytest

from streaming_ci import Experiment
from tests import business
from tests.connectors.kafka.kit import toml
from tests.core.test_covariates import log
from tests.support import ROOT, assert_close, command


def test_a_config_gives_what_pandas_does_with_history_from_before_the_start(tmp_path):
    exposed, done = business.sharper_log(0, 400)
    settings = business.sharper_settings(400, start=exposed[0]["timestamp"])
    (tmp_path / "c.toml").write_text(toml({"experiments": {"checkout": settings}}))
    for name, rows in (("seen", exposed), ("done", done)):
        (tmp_path / f"{name}.jsonl").write_text("\n".join(map(json.dumps, rows)))
    outcome = command(
        "analyze", *tmp_path.glob("*.jsonl"), "--config", tmp_path / "c.toml", "--json"
    )
    business.assert_is_the_sharper_join(outcome.report, exposed, done)


@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ","}, {"na_rep": "NA"}], ids=str)
def test_a_column_is_a_covariate(form, tmp_path):
    arms, rewards, x = log(900)
    x[::9], rewards, path = None, rewards.round(), tmp_path / "log.csv"
    table = pd.DataFrame({"arm": arms, "reward": rewards.astype(int), "Spend Before": x})
    table.to_csv(path, index=False, **form)
    flags = "--split", "even", "--horizon", 900, "--covariates", "spend_before", "--json"
    wanted = Experiment(["0", "1"], 900, split="even", covariates=["x"])
    wanted.update_many(arms, rewards, covariates={"x": x})
    report = command("analyze", path, *flags, "--keep-order").report
    assert_close(report["comparisons"], wanted.report().to_dict()["comparisons"])


def test_text_and_a_missing_column_are_refused(tmp_path):
    (path := tmp_path / "log.csv").write_text("arm,reward,x,y\na,1,2,1\nb,0,high,inf\n")
    for name, cause in (
        ("x", "line 3: covariate 'x' must be a number, not 'high'"),
        ("y", "line 3: covariate 'y' is infinite"),
        ("z", "no column 'z'"),
    ):
        assert command("analyze", path, "--split", "even", "--covariates", name).refused(cause)


@pytest.mark.long
def test_history_narrows_the_example_shops_revenue(tmp_path):
    example = runpy.run_path(str(ROOT / "examples" / "shop" / "simulate.py"))
    example["write_files"](example["simulate"](regulars=True), tmp_path / "logs")
    config, widths = (ROOT / "examples" / "shop" / "shop.toml").read_text(), []
    for more in ("", 'history = "14d"\n'):
        (tmp_path / "c.toml").write_text(config.replace("cap = 200\n", f"cap = 200\n{more}"))
        report = command(
            "analyze", tmp_path / "logs", "--config", tmp_path / "c.toml", "--json"
        ).report
        widths.append(report["comparisons"][0]["upper"] - report["comparisons"][0]["lower"])
    assert widths[1] < 0.85 * widths[0] and report["traffic_saved"] > 0.3
