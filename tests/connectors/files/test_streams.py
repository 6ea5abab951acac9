"""Analytics exports: presets, splits, logins, and the config that `init` writes."""

import gzip
import json
import tomllib

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streaming_ci import InvalidDesign
from streaming_ci.connectors._config import PRESETS, load_config
from tests.connectors.kafka.offline import reports_of
from tests.support import REAL, assert_close, command, needs_real_data

from .test_cases import CASES, CLEAN, codes, means

STREAMS = CASES / "streams"
VENDORS = ["posthog", "segment", "ga4"]


def lines_of(vendor):
    return gzip.decompress((STREAMS / f"{vendor}.jsonl.gz").read_bytes()).splitlines()


def config_of(vendor):
    return (STREAMS / f"{vendor}.toml").read_text()


@pytest.fixture
def export(tmp_path):
    def run(vendor, rows=None, config=None, path=None):
        (tmp_path / "c.toml").write_text(config or config_of(vendor))
        if rows is not None:
            (path := tmp_path / f"{vendor}.jsonl").write_text("\n".join(map(json.dumps, rows)))
        path = path or STREAMS / f"{vendor}.jsonl.gz"
        return command("analyze", path, "--config", tmp_path / "c.toml", "--json")

    return run


@pytest.mark.parametrize("vendor", VENDORS)
def test_each_export_gives_the_clean_shop_from_a_file_and_in_any_pieces(export, vendor):
    report = export(vendor).report
    assert (means(report), codes(report)) == (CLEAN, [])
    config = load_config(tomllib.loads(config_of(vendor)) | {"kafka": {"topics": [vendor]}})
    for piece in (7, 1000):
        reports, dead_letters = reports_of(config, lines_of(vendor), piece=piece)
        assert not dead_letters
        assert_close(reports["checkout"], report)


@pytest.mark.parametrize("form", ["parquet", "csv", "whole numbers"])
def test_typed_values_are_read_in_every_form(export, tmp_path, form):
    rows, path = list(map(json.loads, lines_of("ga4"))), tmp_path / "ga4.data"
    if form == "parquet":
        pq.write_table(pa.Table.from_pylist(rows), path)
    elif form == "csv":
        table = pd.DataFrame(rows)
        table.assign(event_params=table["event_params"].map(json.dumps)).to_csv(path, index=False)
    else:  # which BigQuery writes as text
        for value in (pair["value"] for row in rows for pair in row["event_params"]):
            if value.get("double_value", 0.5) % 1 < 0.3:
                value |= {"int_value": str(value["double_value"]), "double_value": None}
        path.write_text("\n".join(map(json.dumps, rows)))
    assert means(export("ga4", path=path).report) == CLEAN
    explicit = '"event_params.currency.string_value" = "USD"'
    explicit = config_of("ga4").replace('event_name = "purchase"', explicit)
    assert means(export("ga4", None, explicit, path).report) == CLEAN


def test_a_record_that_fails_the_exposure_test_is_an_action_even_with_an_arm(export):
    rows = list(map(json.loads, lines_of("segment")))
    for row in rows:
        if row.get("event") == "Order Completed":
            row["properties"] |= {"experiment_id": "checkout", "variation_id": "test"}
    assert means(export("segment", rows).report) == CLEAN


def test_users_outside_a_rollout_or_held_out_are_in_no_arm(export):
    rows = list(map(json.loads, lines_of("posthog")))
    for user, response in enumerate((False, None, "holdout-17")):
        properties = {"$feature_flag": "checkout", "$feature_flag_response": response}
        rows.append(rows[0] | {"distinct_id": user, "properties": properties})
    assert means(export("posthog", rows).report) == CLEAN
    rows[-1]["properties"]["$feature_flag_response"] = "tset"
    assert export("posthog", rows).refused("line 1667", "unknown arm 'tset'")


def test_without_its_alias_an_export_loses_orders_and_says_so(export):
    keys = PRESETS["segment"].keys() - {"alias", "exposure"}
    own = "".join(f'{key} = "{PRESETS["segment"][key]}"\n' for key in keys)
    config = config_of("segment").replace('preset = "segment"', own)
    report = export("segment", config=config).report
    assert (means(report) == CLEAN, codes(report)) == (False, ["no_alias"])
    rows = list(map(json.loads, lines_of("segment")))
    rows = [row | {"anonymousId": None} if "phone" in row["anonymousId"] else row for row in rows]
    assert means(export("segment", rows).report) == CLEAN
    report = export("segment", rows, config + 'alias = ""').report
    assert (codes(report), report["decision"]["blocked_by"]) == (["unnamed_actions"], [])


@pytest.mark.parametrize("vendor", VENDORS)
def test_a_refusal_names_the_split_or_the_preset(export, vendor):
    no_split = export(vendor, config=config_of(vendor).replace("split =", "# split ="))
    assert no_split.refused("--split even")
    assert no_split.err.index("--split") < no_split.err.index("--period-weights")
    hint = f'preset = "{vendor}"'
    assert command("analyze", STREAMS / f"{vendor}.jsonl.gz").refused(hint, "streaming-ci init")
    assert hint in export(vendor, config=config_of(vendor).replace(hint, "")).err


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"preset": "segmnet"}, "did you mean 'segment'"),
        ({"exposure": "Experiment Viewed"}, "exposure must map fields to values"),
        ({"exposures": {"event": "x"}}, "did you mean 'exposure'"),
        ({"arm": 7}, "Expected `str`"),
        ({"alias": 7}, "alias must be a field"),
        ({"alias": ["userId", {"field": "previousId"}]}, "alias must be a field"),
        ({"alias": [{"path": "old", "when": "merge"}]}, "an alias's when must map fields"),
        ({"alias": list("abcdefghi")}, "at most 8 fields"),
    ],
)
def test_a_bad_source_is_refused_by_name(table, cause):
    document = tomllib.loads(config_of("segment")) | {"sources": {"events": table}}
    with pytest.raises(InvalidDesign, match=cause):
        load_config(document, "analyze")


def test_a_split_serves_the_rows_that_have_no_propensities(analyze):
    rows = [("ab"[step % 4 == 0], step % 3) for step in range(400)]
    logged = "arm,reward,p_a,p_b\n" + "".join(f"{arm},{y},0.75,0.25\n" for arm, y in rows)
    bare = "arm,reward\n" + "".join(f"{arm},{y}\n" for arm, y in rows)
    wanted = analyze(logged, "--floor-decay", 0).report
    for log in (
        bare,
        logged.replace("0.75,0.25", ",", 200),
        logged.replace("0.75,0.25", "NA,NA", 9),
    ):
        report = analyze(log, "--split", "a=75,b=25", "--estimator", "aipw").report
        shares = {"a": 0.75, "b": 0.25}
        assert_close(report, wanted | {"allocation": shares, "split": shares})
    assert_close(analyze(logged, "--split", "even").report, wanted)
    assert "propensity_mismatch" in codes(analyze(bare, "--split", "even").report)
    assert analyze(bare, "--split", "75,25").refused("control=90,test=10")
    assert analyze(bare, "--split", "a=1,c=1").refused("line 2", "unknown arm 'b'")
    assert analyze(bare).refused("--split even")


@needs_real_data
@pytest.mark.parametrize(("day", "p_value"), [(1, 0.0744), (7, 0.00155)])
def test_cookie_cats_has_the_p_values_of_the_usual_test(day, p_value):
    columns = "--arm-column", "version", "--reward-column", f"retention_{day}"
    report = command(
        "analyze", REAL / "cookie_cats.csv.gz", "--split", "even", *columns, "--json"
    ).report
    assert report["comparisons"][0]["p_value"] == pytest.approx(p_value, rel=0.05)
    assert (report["decision"]["leader"], report["decision"]["blocked_by"]) == ("gate_30", [])


@pytest.mark.parametrize("vendor", VENDORS)
def test_init_writes_a_config_that_needs_no_edit(vendor, tmp_path):
    log, config = STREAMS / f"{vendor}.jsonl.gz", tmp_path / "new.toml"
    assert "streaming-ci analyze" in command("init", log, "-o", config).out
    report = command("analyze", log, "--config", config, "--json").report
    assert [(row["arm"], row["pulls"]) for row in report["arms"]] == [
        ("control", 272),
        ("test", 328),
    ]
    assert (report["status"], report["decision"]["blocked_by"]) == ("interim", [])
    assert report["units"]["counted"][report["primary"]] == 110
    text = config.read_text()
    assert all("GUESS" in line for line in text.splitlines() if line.startswith(("split", "cap")))
    assert command("init", log, "-o", config).refused("exists already")
    assert config.read_text() == text


def test_init_guesses_an_uneven_split_and_keeps_users_text_as_text(tmp_path):
    name, arm, event = 'a "b"\n[c]', "${HOME}\x7f", "paid ${HOME}"
    rows = [
        {"user": n, "variant": [arm, "control"][n % 5 > 0], "experiment": name, "ts": 1e9 + n}
        for n in range(1000)
    ]
    pd.DataFrame(rows).to_csv(tmp_path / "seen-2026.csv", index=False)
    done = [{"customer_id": n, "event": event, "made_at": 1e9 + n, "price": 3} for n in range(999)]
    pd.DataFrame(done).to_csv(tmp_path / "did.csv", index=False)
    (tmp_path / "empty.csv").touch()
    logs, config = sorted(tmp_path.glob("*.csv")), tmp_path / "new.toml"
    assert command("init", *logs, "-o", config).code == 0
    report = command("analyze", *logs, "--config", config, "--json").report
    assert (report["experiment"], report["arms"][1]["arm"]) == (name, arm)
    assert (report["arms"][1]["pulls"], report["arms"][1]["sample_mean"]) == (200, 3)
    assert "propensity_mismatch" not in codes(report)
