"""Several files, a config, units, and arms that come and go."""

import json
import shutil

import pandas as pd
import polars as pl
import pytest

from streaming_ci import Experiment
from tests import business
from tests.connectors.kafka.kit import toml
from tests.support import assert_close, random_log, rng_for, seeds
from tests.traffic import WINDOW, calm_pass, traffic, without_warnings


@pytest.fixture
def write(tmp_path):
    def write(name, rows):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if name.endswith(".toml"):
            path.write_text(toml(rows))
        elif name.endswith(".jsonl"):
            path.write_text("".join(f"{json.dumps(row)}\n" for row in rows))
        else:
            getattr(pd.DataFrame(rows), f"to_{path.suffix[1:]}")(path)
        return path

    return write


def reports(outcome):
    assert outcome.code == 0, outcome
    return {each["experiment"]: each for each in map(json.loads, outcome.out.splitlines())}


@seeds(2)
@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet"])
def test_two_experiments_share_their_actions_and_each_agrees_with_pandas(cli, write, seed, kind):
    exposed = {name: business.exposures(seed + len(name), 300, name) for name in ("one", "other")}
    done = business.actions(seed, exposed["one"])
    own = {"user_id": "customer", "timestamp": "at", "amount": "total", "id": "event_id"}
    renamed = [{own.get(key, key): value for key, value in row.items()} for row in done]
    config = {
        "experiments": dict.fromkeys(exposed, business.settings(300)),
        "sources": {"acts": own},
    }
    files = (
        write(f"acts-monday.{kind}", renamed),
        write(f"seen.{kind}", exposed["other"] + exposed["one"]),
    )
    found = reports(cli("analyze", *files, "--config", write("c.toml", config), "--json"))
    for name, rows in exposed.items():
        business.assert_is_the_brute_force_join(found[name], rows, done)


def test_a_log_of_visits_counts_each_user_once(analyze):
    visits = "user,arm,reward,p_a,p_b,timestamp\n7,a,0.4,.5,.5,1\n8,b,1,.5,.5,2\n7,a,1.2,,,3\n"
    report = analyze(visits, "--unit", "user", "--reward-window", "1d").report
    assert [(row["pulls"], row["sample_mean"]) for row in report["arms"]] == [(1, 1.6), (1, 1)]
    assert analyze(visits, "--unit", "user").report["arms"] == report["arms"]
    assert analyze(visits, "--unit", "uid", "--reward-window", "1d").refused("'uid'", "--unit")


def test_assignments_and_rewards_may_be_in_files_of_their_own(cli, write):
    events = traffic(0, 500, disorder=0)
    rewards = write("r.csv", [each for each in events if "arm" not in each])
    assignments = write("a.jsonl", [each for each in events if "arm" in each])
    flags = "--reward-window", WINDOW / 1000, "--default-reward", 0, "--reward-bounds", "0,1"
    report = cli("analyze", rewards, assignments, *flags, "--arms", "a,b,c", "--json").report
    assert_close(without_warnings(report), calm_pass(events, 500))
    assert cli("analyze", rewards, rewards).refused("given twice")


def test_days_are_read_in_time_order_however_they_are_listed(cli, write):
    arms, rewards, vectors = random_log(rng_for(0), 200, 2)
    log = {"arm": arms, "reward": rewards, "p_0": vectors[:, 0], "p_1": vectors[:, 1]}
    rows = pd.DataFrame(log | {"timestamp": range(200)}).to_dict("records")
    parts = write("2.csv", rows[100:]), write("1.jsonl", rows[:100])
    whole = cli("analyze", write("all.csv", rows), "--json").report
    assert_close(cli("analyze", *parts, "--json").report, whole)


def test_metrics_may_be_columns_of_plain_observations(cli, write):
    rows = [{"arm": "a", "p_a": 0.5, "p_b": 0.5, "spent": 9, "clicked": "TRUE"}]
    metrics = {"revenue": {"value": "spent", "cap": 5}, "clicked": {}}
    own = {"arms": ["a", "b"], "horizon": 9, "metrics": metrics, "primary": "clicked"}
    config = write("c.toml", {"experiments": {"x": own}})
    report = cli("analyze", write("log.csv", rows), "--config", config, "--json").report
    assert [metric["arms"][0]["sample_mean"] for metric in report["metrics"]] == [5, 1]


@pytest.mark.parametrize("form", ["mappings.jsonl", "mappings.parquet", "columns.csv"])
@pytest.mark.parametrize("flags", [[], ["--baseline", "c"]])
def test_every_arm_that_the_log_names_is_taken(cli, write, form, flags):
    rng, rows = rng_for(0), []
    experiment = Experiment(["a", "b", "c"], 12_001, baseline="c" if flags else "a")
    for in_play, length in (("a", 1), ("ab", 10_000), ("abc", 1000), ("bc", 1000)):
        vector = dict.fromkeys(in_play, 1 / len(in_play))
        logged = {f"p_{arm}": each for arm, each in vector.items()}
        logged = logged if form.startswith("columns") else {"propensities": vector}
        for arm, reward in zip(rng.choice(list(in_play), length), rng.random(length), strict=True):
            experiment.update(arm, reward, vector)
            rows.append({"arm": str(arm), "reward": reward, **logged})
    report = cli("analyze", write(form, rows), "--json", *flags).report_at_its_length
    assert_close(report, experiment.report().to_dict())


def test_each_mistake_gets_a_message_that_names_it(cli, write):
    exposed = business.exposures(0, 300)
    done = business.actions(0, exposed)

    def run(metric, *flags, acts=done, sources=None):
        own = business.settings(300, metrics={"revenue": metric})
        config = write("c.toml", {"experiments": {"checkout": own}, "sources": sources or {}})
        files = write("seen.jsonl", exposed), write("acts.csv", acts)
        return cli("analyze", *files, "--config", config, *flags)

    revenue = business.METRICS["revenue"]
    assert run({"valeu": "amount"}).refused("metric 'revenue'", "did you mean 'value'")
    assert run(revenue, sources={"acts": {"user": "x"}}).refused("[sources.acts]", "'user_id'")
    assert run({"source": "orders"}).refused("source 'orders'", "SOURCE=FILE")
    assert run(revenue, "--name", "chekout").refused("did you mean 'checkout'")
    bad = [*done[:3], {**done[3], "event": "purchase", "amount": "free"}]
    assert run(revenue, acts=bad).refused(
        "acts.csv line 5", "'amount' must be a number, not 'free'"
    )
    printed = " ".join(run({"when": {"event": "purchased"}}).out.split())
    assert "no record has matched its when (event = 'purchased')" in printed
    assert "Do not act on this" in printed


def test_a_config_is_analysed_without_its_secrets(cli, write):
    kafka = {"topics": ["a"], "sasl_password": "${NOT_SET_HERE}", "start_time": 2}
    config = write("c.toml", {"kafka": kafka, "experiments": {"x": {"arms": [1, 2], "horizon": 9}}})
    rows = [{"arm": 1, "reward": t, "propensities": [0.5, 0.5], "timestamp": t} for t in (1, 2, 3)]
    report = cli("analyze", write("log.jsonl", rows), "--config", config, "--json").report
    assert (report["step"], report["arms"][0]["sample_mean"]) == (2, 2.5)


@pytest.fixture
def shop(cli, write):
    """Analyses ten exposures beside other files, each given as its name and its text."""
    seen = [
        {"user_id": user, "arm": "a", "propensities": [0.5, 0.5], "timestamp": 0}
        for user in range(10)
    ]

    def run(files, *flags, **more):
        metrics = {
            "revenue": {"value": "amount", "cap": 99} | more,
            "bought": {"aggregate": "any"} | more,
        }
        own = business.settings(10, arms=["a", "b"], metrics=metrics)
        config = write("c.toml", {"experiments": {"checkout": own}})
        for name, text in files.items():
            config.with_name(name).write_text(text)
        paths = write("seen.jsonl", seen), *map(config.with_name, files)
        return cli("analyze", *paths, "--config", config, "--json", *flags)

    return run


def totals(outcome):
    return [round(10 * metric["arms"][0]["sample_mean"]) for metric in outcome.report["metrics"]]


HEADER = "id,user_id,amount,timestamp,arm,experiment,p_a\n"


def test_gaps_and_ids_are_read_however_they_are_written(shop):
    one = HEADER + "17,1,5,1,NA,NA,NA\nNULL,2,1,1,,,\nNULL,2,1,2,,,\n"
    outcome = shop(
        {"1.csv": one, "2.csv": HEADER + "17.0,1.0,5,1,,,\n9,7,9,999,,,\n", "3.csv": HEADER}
    )
    assert totals(outcome) == [7, 2]
    assert "3.csv: the log has no rows" in outcome.err and "unread_input" in outcome.out


def test_no_file_is_passed_over_in_silence(shop):
    row = HEADER + "1,1,5,1,,,\n"
    assert shop({"web.csv": row, "app.csv": row.replace("user_id", "who")}).refused(
        "app.csv", "unit field 'user_id'"
    )
    files = {"orders.csv": row, "orders2.csv": row.replace("1,1", "2,2"), "more.csv": row}
    outcome = shop(files, source="orders")
    assert totals(outcome) == [10, 2]
    assert "more.csv belongs to no source" in outcome.err
    assert "more.csv belongs to no source" in outcome.out
    outcome = shop({}, "--arm-column", "variant")
    assert all(
        "No event is of experiment 'checkout'" in each for each in (outcome.err, outcome.out)
    )


@pytest.mark.parametrize(
    ("user", "bought", "blocked"), [("outsider", 1, []), (2, 2, ["data_loss"])]
)
def test_a_bad_value_costs_only_its_own_metric_and_unit(shop, user, bought, blocked):
    outcome = shop(
        {"acts.csv": HEADER + f"1,1,5,1,,,\n2,{user},-3,1,,,\n"},
        "--skip-invalid",
        "--goal",
        "minimize",
        "--as-of",
        "2026-01-01",
    )
    assert (totals(outcome), outcome.report["decision"]["blocked_by"]) == ([5, bought], blocked)
    assert (outcome.report["counts"]["rejected"], outcome.report["goal"]) == (1, "minimize")


def test_an_arm_may_join_late_in_a_log_that_is_sorted(analyze):
    vectors = [{"a": 0.5, "b": 0.5}] * 30_000 + [{"a": 0.2, "b": 0.3, "c": 0.5}] * 100
    rows = (
        {
            "arm": list(each)[step % len(each)],
            "reward": step % 5,
            "propensities": each,
            "t": step,
            "pad": "x" * 100,
        }
        for step, each in enumerate(vectors)
    )
    content = "\n".join(map(json.dumps, rows))
    assert_close(analyze(content, "--order-by", "t").report, analyze(content).report)


def halves(arms="ab" * 5, **more):
    return [{"arm": arm, "reward": 1, "p_a": 0.5, "p_b": 0.5} | more for arm in arms]


def test_globs_and_archives_skip_and_refuse_what_a_folder_does(cli, write, tmp_path):
    write("_out/part-0.csv", halves()), write("_out/_temporary/0/part-0.csv", halves())
    (tmp_path / "_out" / "linked").symlink_to(write("other/part-0.csv", halves()).parent)
    for given in ("_out", "_out/**/*.csv"):
        assert cli("analyze", tmp_path / given, "--json").report["step"] == 20
    write("other/_delta_log/0.jsonl", [{}])
    packed = shutil.make_archive(tmp_path / "packed", "zip", tmp_path / "other")
    for given in (tmp_path / "other", tmp_path / "other" / "*.csv", packed):
        assert cli("analyze", given).refused("deleted rows")


def test_rows_that_stand_arm_by_arm_are_noticed(cli, write, tmp_path):
    write("parts/arm=a/0.csv", halves("a" * 99)), write("parts/arm=b/0.csv", halves("b" * 99))
    blocked_by = cli("analyze", tmp_path / "parts", "--json").report["decision"]["blocked_by"]
    assert "grouped_by_arm" in blocked_by
    for arms, noted in (("a" * 99 + "b" * 99, True), ("ab" * 99, False)):
        outcome = cli("analyze", write("one.csv", halves(arms)))
        assert (outcome.code, "grouped_by_arm" in outcome.out) == (0, noted)


def test_a_short_unlikely_run_does_not_hide_a_grouped_log(cli, write):
    unlikely = [{"arm": "b", "reward": 0, "p_a": 0.999999, "p_b": 0.000001}] * 10
    rest = [{"arm": "a", "reward": 1, "p_a": 0.5, "p_b": 0.5}] * 99
    assert "99 events in a row" in cli("analyze", write("one.csv", unlikely + rest), "--json").out


def test_a_column_that_the_files_lack_is_refused(cli, write):
    files = write("1.csv", halves(platform="app")), write("2.csv", halves())
    assert cli("analyze", *files, "--segment-column", "platform").code == 0
    assert cli("analyze", *files, "--segment-column", "platfrm").refused("no column 'platfrm'")
    renamed = write("3.csv", [{"arm": "a", "clicked": 1, "p_a": 0.5, "p_b": 0.5}])
    assert cli("analyze", *files, renamed, "--default-reward", 0).refused("3.csv", "'reward'")


def test_files_that_spell_their_cells_differently_agree(cli, write, tmp_path):
    rows = halves(segment=True, timestamp="2026-03-03 23:52:48.000 -0800", POLICY_NEW="a")
    files = [write("1.csv", rows), write("2.parquet", rows), tmp_path / "3.arrow"]
    pl.DataFrame(rows).cast({"arm": pl.Categorical}).write_ipc(files[2])
    flags = "--where", "segment=true", "--contextual", "--json"
    report = cli("analyze", *files, *flags).report
    assert [(row["segment"], row["events"]) for row in report["segments"]] == [("true", 30)]
    assert [row["name"] for row in report["policies"]] == ["NEW"]


def test_a_mapping_of_numpy_scalars_is_read(cli, write):
    cell = "{'a': np.float64(0.25), 'b': np.float64(0.75)}"
    log = write("log.csv", [{"arm": "a", "reward": 1, "propensities": cell}])
    assert [row["arm"] for row in cli("analyze", log, "--json").report["arms"]] == ["a", "b"]


@pytest.mark.parametrize(
    ("row", "flags"),
    [
        ({"period": 1, "end": "2027-01-01", "a": 50, "b": 50}, ()),
        ({"weights": "[0.5, 0.5]"}, ("--arms", "a,b")),
    ],
)
def test_a_table_of_weights_gives_only_its_arms(cli, write, row, flags):
    log = write("log.jsonl", [{"arm": "a", "reward": 1, "timestamp": "2026-03-02"}])
    table = write("weights.jsonl", [{"start": "2026-03-01"} | row])
    report = cli("analyze", log, "--period-weights", table, "--json", *flags).report
    assert [row["arm"] for row in report["arms"]] == ["a", "b"]
