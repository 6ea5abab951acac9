"""`analyze` on well-formed logs, and what it says of bad ones."""

import json
import os
import pty
import subprocess
from datetime import datetime, timedelta, timezone

import pandas as pd
import pytest

from streaming_ci import Experiment
from tests.support import (
    COMMAND,
    DATA,
    REAL,
    assert_close,
    assert_has_values,
    expected,
    needs_real_data,
    read_log,
    rng_for,
    seeds,
)
from tests.traffic import WINDOW, calm_pass, traffic, without_warnings

LOG = DATA / "low_signal.csv"
HEADER = "arm,reward,p_a,p_b\n"
GOOD = "a,1,0.5,0.5\nb,2,0.5,0.5\n"
JOINING = ["--reward-window", f"{WINDOW}ms", "--default-reward", 0, "--arms", "a,b,c"]
JOINING += ["--reward-bounds", "0,1"]


def lines(events):
    return "".join(f"{json.dumps(event)}\n" for event in events)


@pytest.mark.parametrize(
    "path",
    [LOG, pytest.param(REAL / "farmer_calls.csv", marks=needs_real_data)],
    ids=["sim", "real"],
)
def test_a_log_gives_the_reference_values(cli, path):
    answers = expected(path.parent)[path.name]
    outcome = cli("analyze", path, "--json")
    assert_has_values(outcome.report, answers["default"]["aipw/two_point"])
    assert "only if that length was fixed in advance" in outcome.err
    outcome = cli("analyze", path, "--json", "--prior-mean", 0, "--weights", "constant")
    assert_has_values(outcome.report, answers["published"]["aipw/constant"])


@needs_real_data
def test_the_open_bandit_log_gives_its_values_untouched(cli):
    outcome = cli(
        *("analyze", REAL / "open_bandit_men.csv", "--json", "--where", "position=1"),
        *("--arm-column", "item_id", "--reward-column", "click"),
        *("--propensity-column", "propensity_score"),
    )
    wanted = expected(REAL)["open_bandit_men.csv, position 1"]["default"][
        "weighted_average/constant"
    ]
    # The expected ends are rounded to 14 places.
    assert_has_values(outcome.report, wanted)
    assert sum(row["estimate"] == 0 < row["upper"] for row in outcome.report["arms"]) == 23
    assert "weighted_average with constant weights" in outcome.err


@needs_real_data
def test_a_real_log_with_many_arms_reads_well(cli):
    arguments = [REAL / "open_bandit_men.csv", "--where", "position=1", "--arm-column", "item_id"]
    arguments += ["--reward-column", "click", "--propensity-column", "propensity_score"]
    text = cli("analyze", *arguments).out
    rarest = min(cli("analyze", *arguments, "--json").report["arms"], key=lambda row: row["pulls"])
    thin = cli("analyze", *arguments, "--baseline", rarest["arm"]).out
    assert f"arm {rarest['arm']}, has only {rarest['pulls']} pulls" in " ".join(thin.split())
    assert (
        len(text.splitlines())
        <= 40
        < len(cli("analyze", *arguments, "--all-arms").out.splitlines())
    )
    assert "[-" not in text[text.index("arm  pulls") :]


def test_every_prints_interim_reports_and_the_last_once(cli):
    outcome = cli("analyze", LOG, "--json", "--every", 250, "--prior-mean", 0)
    reports = list(map(json.loads, outcome.out.splitlines()))
    assert [report["step"] for report in reports] == [250, 500, 750, 1000]
    half = expected(DATA)[LOG.name]["published_at_half_horizon"]["aipw/two_point"]
    assert_has_values(reports[1], half)


def test_the_table_is_the_librarys(cli):
    labels, *columns = read_log(LOG)
    experiment = Experiment(labels, 2000, baseline="c", level=0.9)
    experiment.update_many(*columns)
    outcome = cli("analyze", LOG, "--horizon", 2000, "--baseline", "c", "--level", 0.9)
    assert outcome.out == f"{experiment.report()}\n"
    assert "against c" in outcome.out
    assert "b - a" not in cli("analyze", LOG).out
    for flags in (["--contrasts"], ["--estimator", "aipw"]):
        assert "b - a" in cli("analyze", LOG, *flags).out
    lowest = cli("analyze", LOG, "--json", "--goal", "minimize", "--tolerance", 9).report
    assert lowest["decision"]["winner"] == "a"
    assert "no guarantee" in outcome.out


def test_standard_input_needs_a_horizon_and_reports_before_it_ends(cli):
    assert cli("analyze", "-").refused("--horizon")
    arguments = ["analyze", "-", "--horizon", "4", "--every", "2", "--json"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, *arguments], **pipes) as process:
        print(HEADER + GOOD, end="", file=process.stdin, flush=True)
        assert json.loads(process.stdout.readline())["step"] == 2
        assert json.loads(process.communicate(GOOD)[0])["status"] == "final"


def test_a_terminal_gets_a_progress_bar_and_the_result_stays_clean():
    screen, terminal = pty.openpty()
    done = subprocess.run(
        [*COMMAND, "analyze", LOG, "--json"],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "200"},
    )
    assert b"100%" in os.read(screen, 1 << 16)
    assert json.loads(done.stdout)["step"] == 1000


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("a,nan,0.5,0.5", "reward is NaN"),
        ("a,lots,0.5,0.5", "must be a number, not 'lots'"),
        ("a,1_0,0.5,0.5", "must be a number"),
        ("a,,0.5,0.5", "--default-reward or --skip-invalid"),
        ("z,1,0.5,0.5", "unknown arm 'z'"),
        (",1,0.5,0.5", "arm field 'arm' is empty"),
        ("a,1,50,50", "not percentages"),
        ("a,1,0.5,", "'p_b' is empty"),
        ("a,1,0.5", "3 cells"),
        ("a,1,5,0.5,0.5", "5 cells"),
        ('a,"1,234",0.5,0.5', "ambiguous"),
    ],
)
def test_a_bad_row_stops_it_or_is_counted(analyze, row, cause):
    content = f"{HEADER}{GOOD * 3}\n{row}\n{GOOD}"
    assert analyze(content).refused("log line 9:", cause)
    report = analyze(content, "--skip-invalid").report
    assert (report["step"], report["counts"]["rejected"]) == (8, 1)
    assert report["warnings"][0]["code"] == "data_loss"


def test_a_column_that_only_looks_like_an_arms_is_left_out_or_named(analyze):
    content = "arm,reward,p_a,p_b,p_value\n" + "a,1,0.5,0.5,0.03\nb,0,0.5,0.5,0.04\n" * 3
    assert [row["arm"] for row in analyze(content).report["arms"]] == ["a", "b"]
    assert analyze(content.replace("0.5,0.0", "0.6,0.0")).refused("1.13", "'p_value'", "--arms")
    assert analyze(content, "--arms", "a,b").report["step"] == 6


@pytest.mark.parametrize("others", [{"p_a": 0.5, "p_b": 0.5}, {"propensities": "[0.5; 0.5]"}])
def test_the_named_propensity_column_is_read_whatever_else_is_there(analyze, others):
    rows = [
        {"arm": "ab"[step % 2], "reward": step % 5, "true_p": (1 + step % 9) / 10}
        for step in range(60)
    ]
    flags = "--propensity-column", "true_p", "--skip-invalid"
    wanted = analyze(lines(rows), *flags).report["arms"]
    rows = [row | others for row in rows]
    table = "".join(f"{','.join(map(str, row))}\n" for row in [rows[0], *map(dict.values, rows)])
    for content in (lines(rows), table, table + "a,x,0.5,0.5\n"):
        assert analyze(content, *flags).report["arms"] == wanted


def test_an_id_of_spaces_is_no_id(analyze):
    assert analyze("id,arm,reward,p_a,p_b\n ,a,1,0.5,0.5\n ,b,1,0.5,0.5\n").report["step"] == 2


def test_line_numbers_hold_across_chunks_and_quoted_line_breaks(analyze):
    content = "arm,reward,p_a,p_b,note\n" + 'a,1,0.5,0.5,"one\ntwo"\n' * 30_000
    content += "b,1,0.5,0.5,\n" * 40_000 + "b,x,0.5,0.5,\n"
    assert analyze(content).refused("line 100002:")


def test_rows_of_the_wrong_width_cannot_cancel_out(analyze):
    assert analyze(f"{HEADER}{GOOD}a,1,0.5\n0.5,b,2,0.5,0.5\n").refused("line 4:")


def test_an_open_quote_is_never_skipped_as_one_row(analyze):
    assert analyze(f'{HEADER}{GOOD}a,"1,0.5,0.5\n{GOOD}', "--skip-invalid").refused(
        "line 4:", "quote"
    )


def test_an_empty_reward_takes_the_stated_default_and_is_counted(analyze):
    filled = analyze(f"{HEADER}{GOOD}a,,0.5,0.5\n", "--default-reward", 7).report
    assert (filled["arms"][0]["sample_mean"], filled["counts"]["defaulted"]) == (4, 1)


@pytest.mark.parametrize(
    ("content", "parts"),
    [
        ("", ["empty"]),
        (HEADER, ["no rows"]),
        ("variant,reward,p_a,p_b\n" + GOOD, ["'variant', 'reward', 'p_a'", "--arm-column"]),
        ("arm,reward\na,1\n", ["no propensity", "'arm', 'reward'"]),
        ("arm,reward,reward,p_a,p_b\na,1,2,0.5,0.5\n", ["'reward' twice"]),
        ('{"arm": "a", "reward": 1, "propensities": [0.5, 0.5]}\n', ["--arms"]),
        (
            '{"arm": "a", "reward": 1, "propensities": {"a": 0.5, "b": 0.5}}\n{"arm"\n',
            ["line 2", "JSON"],
        ),
        ('[{"arm": "a", "reward": 1, "propensities": {"a": 0.5, "b": 0.5}},', ["never ends"]),
        (b"PK\x03\x04" + b"\0" * 30, ["save it as CSV"]),
        (b"\x1f\x8b\x08\0\0\0\0\0", ["gzip"]),
        (HEADER + GOOD + "x" * 2_000_000, ["line 4", "limit"]),
        ("arm,reward,propensity\n" + "".join(f"u{i},1,0.5\n" for i in range(1001)), ["1,000 arms"]),
    ],
    ids=lambda value: str(value)[:25],
)
def test_a_log_that_cannot_be_read_gets_one_sentence(analyze, content, parts):
    outcome = analyze(content)
    assert outcome.refused(*parts)
    assert outcome.err.count("\n") == 1


def test_a_missing_file_and_a_bad_setting_are_the_users_mistakes(cli):
    assert cli("analyze", "nowhere.csv").refused("nowhere.csv", "No such file")
    assert cli("analyze", LOG, "--level", 95).refused("level")
    assert cli("analyze", LOG, "--where", "arm=q").refused("no row has arm=q", "'a'")
    assert cli("analyze", LOG, "--timestamp-column", "when").refused("'when'")


def test_experiments_are_not_pooled(analyze):
    content = "experiment,arm,reward,p_a,p_b,p_c\n" + "x,a,1,0.5,0.5,\ny,c,1,,0.5,0.5\n" * 3
    assert analyze(content).refused("several experiments", "--where experiment=")
    report = analyze(content, "--where", "experiment=y").report
    assert (report["experiment"], [row["arm"] for row in report["arms"]]) == ("y", ["b", "c"])


def test_two_point_weights_are_refused_without_every_probability(analyze):
    content = "arm,reward,propensity\n10,1,0.5\n9,2,0.5\n"
    assert analyze(content, "--weights", "two_point").refused("only the chosen", "weighted_average")
    assert [row["arm"] for row in analyze(content).report["arms"]] == ["9", "10"]


@pytest.mark.parametrize("column", ["timestamp", "step"])
def test_a_shuffled_log_is_sorted_only_when_asked(cli, analyze, column, monkeypatch):
    monkeypatch.setattr("streaming_ci.connectors._analysis.sorting._RUN", 300)
    header, *rows = LOG.read_text().splitlines()
    rows = [f"{row},2026-01-01T00:{i // 60:02}:{i % 60:02}Z,{i}\n" for i, row in enumerate(rows)]
    content = f"{header},timestamp,step\n" + "".join(rng_for(0).permutation(rows))
    assert analyze(content).refused("runs backwards", "--order-by timestamp")
    assert analyze(content, "--keep-order").report["step"] == 1000
    assert_close(
        analyze(content, "--order-by", column).report, cli("analyze", LOG, "--json").report
    )


TIMES = {
    "iso": lambda step: (datetime(2026, 1, 1) + timedelta(seconds=step)).isoformat(),
    "zones": lambda step: datetime.fromtimestamp(1.7e9 + step, timezone(timedelta(hours=step % 3))),
    "some zones": lambda step: f"{TIMES['iso'](step)}{'' if step % 7 else 'Z'}",
    "unix": lambda step: 1_700_000_000 + step,
    "two units": lambda step: (1_700_000_000 + step) * (1000 if step % 7 else 1),
}


@seeds(4, long=4)
@pytest.mark.parametrize("time", TIMES.values(), ids=TIMES)
def test_ids_and_times_count_the_same_by_column_as_by_row(analyze, monkeypatch, time, seed):
    monkeypatch.setattr("streaming_ci.connectors._files.open_file._CHUNK", 400 // (seed % 3 + 1))
    rng, steps = rng_for(seed), list(range(200))
    ids = [f" r{step}" for step in steps]
    for place in rng.integers(0, 200, 4):
        ids[place] = rng.choice(
            [f"r{place - rng.integers(1, 30)}", "", "r" * 257], p=[0.8, 0.1, 0.1]
        )
    if seed % 2:
        steps[rng.integers(10, 200)] -= 3
    content = "id,timestamp,arm,reward,p_a,p_b\n" + "".join(
        f"{id},{time(step)},{'ab'[step % 2]},{step % 5},0.5,0.5\n"
        for id, step in zip(ids, steps, strict=True)
    )

    by_column = analyze(content, "--id-memory", 15, "--skip-invalid")
    for module in ("casts", "times"):
        monkeypatch.setattr(f"streaming_ci.connectors._reading.{module}.cast", lambda *_: None)
    monkeypatch.setattr(
        "streaming_ci.connectors._ordering.id_pipeline.IdPipeline.pass_many", lambda *_: False
    )
    assert vars(by_column) == vars(analyze(content, "--id-memory", 15, "--skip-invalid"))
    assert by_column.code == 2 * (seed % 2)


def test_a_repeated_id_is_dropped(analyze):
    report = analyze("id,arm,reward,p_a,p_b\n1,a,1,.5,.5\n2,b,1,.5,.5\n1,a,1,.5,.5\n").report
    assert (report["step"], report["counts"]["duplicate"]) == (2, 1)


@seeds(1, long=2)
def test_rewards_are_joined_as_a_brute_force_join_would(analyze, seed):
    events = traffic(seed, 3000)
    wanted = calm_pass(events, 3000)
    rewards_first = sorted(events, key=lambda event: "arm" in event)
    assert_close(without_warnings(analyze(lines(rewards_first), *JOINING).report), wanted)
    arguments = map(str, [*COMMAND, "analyze", "-", "--json", "--horizon", 3000, *JOINING])
    piped = subprocess.check_output(list(arguments), input=lines(events), text=True)
    assert_close(without_warnings(json.loads(piped)), wanted)
    assert analyze(lines(events), "--arms", "a,b,c").refused("--reward-window")


def test_a_window_that_has_not_passed_stays_pending(analyze):
    assignment = {"arm": "a", "propensities": [0.4, 0.3, 0.3]}
    times = {"old": "2020-01-01T00:00:00Z", "new": "2999-01-01T00:00:00Z"}
    content = lines({"id": id, "timestamp": time, **assignment} for id, time in times.items())
    report = analyze(content, *JOINING).report
    assert (report["step"], report["counts"]["pending"], report["status"]) == (1, 1, "interim")


def test_a_column_that_looks_like_the_order_earns_a_note(analyze):
    content = "created_at,arm,reward,p_a,p_b\n2026-01-02,a,1,.5,.5\n2026-01-01,b,2,.5,.5\n"
    assert "--order-by created_at" in analyze(content).err
    assert analyze(content.replace("created_at", "experiment_id")).refused("several experiments")


def test_times_from_a_spreadsheet_can_be_read_and_sorted(analyze):
    rows = [
        "02/01/2026 09:00,a,1,.5,.5",
        "01/02/2026 09:00,a,3,.5,.5",
        "03/01/2026 09:00,a,2,.5,.5",
    ]
    content = "\n".join(["timestamp,arm,reward,p_a,p_b", *rows])
    assert "order is not checked" in analyze(content).err
    day_first = ["--time-format", "%d/%m/%Y %H:%M"]
    assert analyze(content, *day_first).refused("line 4", "runs backwards")
    in_order = analyze(HEADER + "a,1,.5,.5\na,2,.5,.5\na,3,.5,.5\n").report
    assert analyze(content, *day_first, "--order-by", "timestamp").report == in_order


def test_an_id_that_names_users_is_flagged_and_can_be_turned_off(analyze):
    content = "id,arm,reward,p_a,p_b\n" + "u1,a,1,.5,.5\nu2,b,2,.5,.5\n" * 10
    assert analyze(content).report["warnings"][0]["code"] == "repeated_ids"
    assert analyze(content, "--id-column", "").report["step"] == 20
    assert "--id-memory" in analyze(content, "--id-memory", 1).err


def test_junk_does_not_become_an_arm_of_a_chosen_probability_log(analyze):
    content = "arm,reward,propensity,p_buy,p_view\nx,1,0.5,0.1,0.2\ny,2,0.5,0.1,0.2\n"
    report = analyze(content * 2 + "NA,1,0.5,0,0\n", "--skip-invalid").report
    assert ([row["arm"] for row in report["arms"]], report["counts"]["rejected"]) == (["x", "y"], 1)
    assert analyze(content + "X,1,0.5,0,0\n").refused("'X', 'x' differ only in case")


def test_a_greedy_log_has_no_floor(analyze):
    report = analyze("arm,reward,propensity\nx,1,1.0\ny,2,1.0\n").report
    assert report["warnings"][0]["code"] == "propensity_floor"


def test_rewards_may_be_sparse_but_not_absent(analyze, monkeypatch):
    monkeypatch.setattr("streaming_ci.connectors._files.open_file._CHUNK", 200)
    events = [{"arm": "a", "propensities": {"a": 0.5, "b": 0.5}}] * 19
    report = analyze(lines([*events, events[0] | {"reward": 20}]), "--default-reward", 0).report
    assert report["arms"][0]["sample_mean"] == 1
    assert analyze(lines(events), "--default-reward", 0).refused("no reward in any row")


def test_other_ways_to_lay_out_rewards_give_the_same_join(analyze):
    events = traffic(0, 1000, disorder=0)
    wanted = analyze(lines(events), *JOINING)
    assert (
        "open_windows"
        not in analyze(lines([*events, events[-1] | {"timestamp": 1.75e12}]), *JOINING).out
    )
    tagged = [event | {"country": "US"} if "arm" in event else event for event in events]
    whole_again = [{"arm": "a", "propensities": [0.4, 0.3, 0.3]} | each for each in events]
    first = {event["id"]: event["timestamp"] for event in reversed(events) if "arm" in event}
    after_their_assignment = [
        again if first.get(event["id"], 2e12) < event["timestamp"] else event
        for event, again in zip(events, whole_again, strict=True)
    ]
    for content, options in [
        (tagged, ["--where", "country=US"]),
        (after_their_assignment, []),
        (events, ["--keep-order"]),
    ]:
        assert analyze(lines(content), *JOINING, *options).report["arms"] == wanted.report["arms"]
    assert "open_windows" in analyze(lines(events[:500]), *JOINING).report["decision"]["blocked_by"]


@pytest.mark.parametrize("format", ["csv", "jsonl"])
def test_a_contextual_log_brings_its_policies_and_segments_once_it_is_declared(
    cli, tmp_path, format
):
    path = tmp_path / f"log.{format}"
    cli("simulate", "--setting", "contextual", "--horizon", 2000, "--batch", 20, "-o", path)
    undeclared = cli("analyze", path, "--json").report
    assert "contextual_propensities" in undeclared["decision"]["blocked_by"]
    assert undeclared["policies"] == undeclared["segments"] == []
    log = (
        pd.read_csv(path) if format == "csv" else pd.read_json(path, lines=True, precise_float=True)
    )
    experiment = Experiment(list("abc"), 2000, contextual=True, policies=["ideal"], segments=True)
    vectors = log if format == "csv" else list(log["propensities"])
    experiment.update_many(
        log["arm"], log["reward"], vectors, policies=log, segments=log["segment"]
    )
    assert_close(
        cli("analyze", path, "--json", "--contextual").report_at_its_length,
        experiment.report().to_dict(),
    )
    assert cli("analyze", path, "--policies", "idael").refused("policy 'idael' is missing")


@needs_real_data
@pytest.mark.parametrize("flags", [[], ["--contextual"]])
def test_the_open_bandit_log_runs_whole_with_its_positions_as_segments(cli, flags):
    path = REAL / "open_bandit_men.csv"
    columns = "--arm-column item_id --reward-column click --propensity-column propensity_score"
    report = cli(
        "analyze", path, *columns.split(), "--segment-column", "position", "--json", *flags
    ).report
    counts = pd.read_csv(path)["position"].astype(str).value_counts().to_dict()
    assert {row["segment"]: row["events"] for row in report["segments"]} == counts
    assert (report["step"], len(report["arms"]), report["decision"]["winner"]) == (10_000, 34, None)
