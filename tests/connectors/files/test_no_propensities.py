"""What is still honest for a log that has no propensities."""

import numpy as np
import pandas as pd
import pytest

from streaming_ci import Experiment
from tests.support import assert_close, rng_for

WEIGHTS = pd.DataFrame({"a": [0.5, 0.2, 0.1], "b": [0.5, 0.8, 0.9]})
STARTS = ["2026-03-01", "2026-03-02", "2026-03-03"]


@pytest.fixture
def log():
    rng, periods = rng_for(0), np.repeat(range(3), 400)
    times = pd.to_datetime(STARTS)[periods] + pd.to_timedelta(np.tile(range(400), 3), "min")
    frame = WEIGHTS.iloc[periods].add_prefix("p_").assign(timestamp=times)
    frame["arm"] = np.where(rng.random(len(frame)) < frame.p_a, "a", "b")
    return frame.assign(reward=(rng.random(len(frame)) < np.where(frame.arm == "a", 0.1, 0.7)) * 1)


def bare(log):
    return log[["timestamp", "arm", "reward"]].to_csv(index=False)


def test_the_refusal_says_what_is_ruled_out_and_what_is_left(analyze, log):
    assert analyze(bare(log)).refused("no winner", "--period-weights", "--no-propensities")


TABLES = {
    "wide": WEIGHTS.assign(start=STARTS).to_csv(index=False),
    "percentages, newest first": (WEIGHTS * 100).assign(date=STARTS)[::-1].to_csv(index=False),
    "long": WEIGHTS.assign(start=STARTS).melt("start", None, "arm", "weight").to_csv(index=False),
    "mapping": pd.DataFrame({"date": STARTS, "weights": WEIGHTS.to_dict("records")}).to_json(
        orient="records"
    ),
}


@pytest.mark.parametrize("kind", TABLES)
def test_each_periods_weights_stand_in(analyze, log, tmp_path, kind):
    (tmp_path / "weights").write_text(TABLES[kind])
    wanted = analyze(log.to_csv(index=False)).report
    assert_close(analyze(bare(log), "--period-weights", tmp_path / "weights").report, wanted)
    early = bare(log).replace("2026-03-01 00:00", "2026-02-28 23:59")
    assert analyze(early, "--period-weights", tmp_path / "weights").refused(
        "line 2", "first period"
    )


def test_an_empty_path_for_the_table_is_refused(analyze, log):
    assert analyze(log.to_csv(index=False), "--period-weights", "").refused("cannot read")


def test_the_time_format_reads_the_table_too(analyze, log, tmp_path):
    reports = []
    for form in ("%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M"):
        starts = pd.to_datetime(STARTS).strftime(form)
        (tmp_path / "weights").write_text(WEIGHTS.assign(start=starts).to_csv(index=False))
        flags = "--period-weights", tmp_path / "weights", "--time-format", form
        reports.append(analyze(bare(log), *flags).report)
    assert reports[0] == reports[1]


def test_the_anytime_intervals_alone(analyze, log):
    assert analyze(bare(log), "--no-propensities").refused("--reward-bounds")
    report = analyze(bare(log), "--no-propensities", "--reward-bounds", "0,1").report
    experiment = Experiment(["a", "b"], len(log), reward_bounds=(0, 1))
    experiment.update_many(log.arm, log.reward, log[["p_a", "p_b"]])
    for row in report["arms"]:
        assert row["anytime_upper"] == pytest.approx(experiment.anytime(row["arm"]).upper)
        assert row["lower"] is row["stderr"] is None
    assert report["decision"] is None and report["contrasts"][0]["verdict"] == "undecided"
    assert [each["code"] for each in report["warnings"]] == ["no_propensities"]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (WEIGHTS.assign(start=STARTS, users=400), "'users'"),
        (WEIGHTS.assign(start=[46082, 46083, 46084]), "day numbers"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(analyze, log, tmp_path, table, cause):
    table.to_csv(tmp_path / "weights", index=False)
    assert analyze(bare(log), "--period-weights", tmp_path / "weights").refused(cause)
