"""Fields inside text, and half an emoji, in files, on a topic and in the library."""

import gzip
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streaming_ci import InvalidEvent
from streaming_ci._base.paths import absent, getter
from streaming_ci.connectors._batches import Batch, decode
from streaming_ci.connectors._config import load_config
from tests.support import DATA, command

from .kafka.offline import reports_of

CONFIG = """
[kafka]
topics = ["events"]
[experiments.checkout]
arms = ["control", "test"]
horizon = 5000
unit = "distinct_id"
reward_window = "1d"
split = "even"
metrics.revenue = { when = { event = "purchase" }, value = "properties.revenue" }
[sources.events]
preset = "posthog"
"""
CUT_SHORT = '{"revenue": 12.5, "title": "Sa'


def lines_of(name):
    return gzip.decompress((DATA / "ordinary" / f"{name}.jsonl.gz").read_bytes()).splitlines()


@pytest.fixture
def events():
    """With `properties` as text, as PostHog's Parquet files have it."""
    records = map(json.loads, lines_of("broken_emoji")[:200])
    return [each | {"properties": json.dumps(each["properties"])} for each in records]


def as_lines(events):
    return [json.dumps(each).encode() for each in events]


def analyze(folder, content, *arguments, config=CONFIG):
    (folder / "config.toml").write_text(config)
    if isinstance(content, pa.Table):
        pq.write_table(content, folder / "events")
    else:
        (folder / "events").write_bytes(b"\n".join(content))
    return command(
        "analyze", folder / "events", "--config", folder / "config.toml", "--json", *arguments
    )


def on_topic(folder, values, config=CONFIG):
    (folder / "config.toml").write_text(config)
    reports, reasons = reports_of(load_config(folder / "config.toml"), values)
    return reports["checkout"], reasons


def totals(report):
    return [(arm["pulls"], round(arm["pulls"] * arm["sample_mean"], 2)) for arm in report["arms"]]


def true_totals(lines):
    arms, found = {}, {"control": [0, 0], "test": [0, 0]}
    for event in map(json.loads, lines):
        if event["event"] == "purchase":
            found[arms[event["distinct_id"]]][1] += event["properties"]["revenue"]
        elif event["event"] == "$feature_flag_called":
            arms[event["distinct_id"]] = event["properties"]["$feature_flag_response"]
            found[arms[event["distinct_id"]]][0] += 1
    return [(users, round(revenue, 2)) for users, revenue in found.values()]


WANTED = true_totals(lines_of("broken_emoji")[:200])


def test_half_an_emoji_in_an_unused_field_loses_no_user(tmp_path):
    lines = lines_of("broken_emoji")
    report = analyze(tmp_path, lines).report
    assert [arm["pulls"] for arm in report["arms"]] == [1474, 1526]
    assert totals(report) == true_totals(lines)


@pytest.mark.parametrize("half", [rb"\ud83d", rb"\uDE00", b"\xf0\x9f\x98", b"\xed\xa0\xbd"])
def test_each_way_to_write_the_half_is_read_everywhere(tmp_path, events, half):
    lines = lines_of("broken_emoji")[:200]
    lines = [each.replace(rb"\ud83d", "é".encode() + half) for each in lines]
    array = b"[" + b",".join(lines) + b"]"
    texts = [each["properties"].encode().replace(rb"\ud83d", half) for each in events]
    table = pa.Table.from_pylist(events).set_column(
        2, "properties", pa.array(texts).view(pa.string())
    )
    for content in (lines, [array], table):
        assert totals(analyze(tmp_path, content).report) == WANTED
    for values in (lines, [array]):
        report, reasons = on_topic(tmp_path, values)
        assert (totals(report), reasons) == (WANTED, [])


def test_whole_emoji_and_backslashes_stay_and_halves_stay_distinct():
    text = rb'{"a": "\ud83d\ude00", "b": "\\ud83d", "c": "\ud83d", "d": "\ud83e"}'
    a, b, c, d = decode(text).values()
    assert (a, b) == ("\N{GRINNING FACE}", "\\ud83d")
    assert c.encode() != d.encode()
    with pytest.raises(InvalidEvent, match="not valid UTF-8"):
        decode('{"arm": "contrôle"}'.encode("latin-1"))


@pytest.mark.parametrize("kind", ["$feature_flag_called", "purchase"])
@pytest.mark.parametrize("text", [CUT_SHORT, "[object Object]"])
def test_properties_that_do_not_parse_are_refused_or_counted(tmp_path, events, kind, text):
    row = max(at for at, each in enumerate(events) if each["event"] == kind)
    events[row]["properties"] = text
    table, cause = pa.Table.from_pylist(events), "'properties' cannot be read: not valid JSON"
    assert analyze(tmp_path, table).refused(f"row {row + 1}", cause)
    assert analyze(tmp_path, table, "--skip-invalid").report["counts"]["rejected"] == 1
    report, (reason,) = on_topic(tmp_path, as_lines(events))
    assert report["counts"]["rejected"] == 1 and cause in reason


def test_text_that_no_path_leads_through_rejects_nothing(tmp_path, events):
    table = pa.Table.from_pylist([each | {"person_properties": CUT_SHORT} for each in events])
    assert totals(analyze(tmp_path, table).report) == WANTED


def test_where_does_not_pass_over_a_row_that_it_cannot_judge(analyze_rows):
    rows = [{"arm": arm, "reward": 1, "context": '{"country": "se"}'} for arm in "abab"]
    rows[2]["context"] = '{"country": "s'
    assert analyze_rows(rows, "--where", "context.country=se").refused("line 3", "'context'")


@pytest.fixture
def analyze_rows(tmp_path):
    def run(rows, *arguments):
        (tmp_path / "rows").write_bytes(b"\n".join(as_lines(rows)))
        return command("analyze", tmp_path / "rows", "--split", "even", *arguments)

    return run


def test_a_path_reaches_through_text_inside_text(tmp_path, events):
    config = CONFIG[: CONFIG.index("metrics.")] + (
        'metrics.revenue = { when = { "data.event" = "purchase" }, '
        'value = "data.properties.revenue" }\n'
        '[sources.events]\nexposure = { "data.event" = "$feature_flag_called" }\n'
        'arm = "data.properties.$feature_flag_response"\ntimestamp = "data.timestamp"\n'
    )
    captured = [{"distinct_id": it["distinct_id"], "data": json.dumps(it)} for it in events]
    captured[3]["data"] = json.dumps(captured[3]["data"])
    captured[4]["data"] = events[4]
    assert totals(analyze(tmp_path, as_lines(captured), config=config).report) == WANTED
    captured.append({"distinct_id": "c-1", "data": '{"event": "purch'})
    report, (reason,) = on_topic(tmp_path, as_lines(captured), config)
    assert (totals(report), report["counts"]["rejected"]) == (WANTED, 1)
    assert "'data' cannot be read" in reason


def test_a_selection_keeps_each_fault_with_its_row():
    batch = Batch([{"a": '{"b": "{"}'}, {"a": "NULL"}, {"a": "{"}, {"a": "{'b': 1}"}], range(4))
    assert sorted(batch.unreadable("a.b.c")) == [0, 2]
    assert list(batch.select(batch.lines > 0).unreadable("a.b")) == [1]


def test_the_library_reads_through_text_and_refuses_text_that_does_not_parse():
    revenue = getter("data.properties.revenue")
    assert revenue({"data": json.dumps({"properties": '{"revenue": 5, "t": "\\ud83d"}'})}) == 5
    with pytest.raises(InvalidEvent, match="not valid JSON"):
        revenue({"data": {"properties": CUT_SHORT}})


@pytest.mark.parametrize(
    "properties",
    [{"revenue": None}, '{"revenue": null}', [{"key": "revenue", "value": {"int_value": None}}]],
)
def test_a_null_amount_is_called_empty(properties):
    record = {"properties": properties}
    assert absent("value", "properties.revenue", record).endswith("'properties.revenue' is empty")
    assert absent("value", "properties.total", record).startswith("there is no value field")


def test_a_null_amount_in_a_file_is_called_empty(tmp_path):
    lines = lines_of("clean")[:200]
    row = next(at for at, line in enumerate(lines) if b"purchase" in line)
    lines[row] = json.dumps(json.loads(lines[row]) | {"properties": {"revenue": None}}).encode()
    assert analyze(tmp_path, lines).refused(f"line {row + 1}", "'properties.revenue' is empty")
