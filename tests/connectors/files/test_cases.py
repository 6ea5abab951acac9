"""Exports that once gave a wrong number in silence. Each is read rightly, refused or doubted."""

import io
import json
import subprocess
import sys
import tomllib
import tracemalloc
import zlib
from decimal import Decimal

import fastavro
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import snappy
import zstandard

from streaming_ci.connectors._config import load_config
from tests.connectors.kafka.kit import toml
from tests.connectors.kafka.offline import reports_of
from tests.support import COMMAND, DATA, command, rng_for

CASES = DATA / "cases"
CLEAN = [272, 30.5037, 328, 45.0685]
ORDERS = pd.read_csv(CASES / "orders" / "clean.csv")
SETTINGS = {
    "new_york_time.csv": {"time_zone": "America/New_York"},
    "excel_days.csv": {"time_format": "excel", "time_zone": "UTC"},
    "yyyymmdd.csv": {"time_format": "%Y%m%d"},
}
REFUSED = {
    "excel_days.csv": '"excel"',
    "yyyymmdd.csv": '"%Y%m%d"',
    "decimal_comma.tsv": "--decimal-mark",
}


def codes(report):
    return [each["code"] for each in report["warnings"]]


def means(report):
    return [each for row in report["arms"] for each in (row["pulls"], round(row["sample_mean"], 4))]


def shop_config(folder=CASES, **orders):
    document = tomllib.loads((folder / "shop.toml").read_text())
    return document | {"sources": {"orders": orders}, "kafka": {"topics": ["orders"]}}


@pytest.fixture
def shop(tmp_path):
    def run(orders, *flags, exposures=CASES / "exposures.csv", **source):
        (tmp_path / "c.toml").write_text(toml(shop_config(**source)))
        config = "--config", tmp_path / "c.toml", "--json"
        return command("analyze", exposures, f"orders={orders}", *config, *flags)

    return run


def on_a_topic(folder, orders, written=None, **source):
    """The exposures, and these orders among them in the order that they happened."""
    exposures = pd.read_csv(next(folder.glob("exposures.*")))
    times = pd.read_csv(next(folder.glob("orders/clean.csv"), None) or folder / "orders.csv.gz")
    rows = exposures.to_dict("records") + orders.to_dict("records")
    order = pd.concat([exposures["timestamp"], times["timestamp"]]).argsort(kind="stable")
    lines = [json.dumps(rows[at]).encode() for at in order]
    config = load_config(shop_config(folder, **source))
    return reports_of(config, lines, piece=10_000, written=written)[0]["checkout"]


@pytest.mark.parametrize("path", sorted((CASES / "orders").iterdir()), ids=lambda path: path.name)
def test_each_form_of_the_orders_gives_the_clean_result(shop, path):
    if path.name in REFUSED:
        assert shop(path).refused(REFUSED[path.name])
    flags = ["--decimal-mark", ","] * (path.name == "decimal_comma.tsv")
    report = shop(path, *flags, **SETTINGS.get(path.name, {})).report
    assert (means(report), report["decision"]["blocked_by"]) == (CLEAN, [])
    is_dated = path.stem in ("dates", "date_type", "yyyymmdd")
    assert ("dates_only" in codes(report)) == is_dated


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("dates.csv", None),
        ("dollars.csv", None),
        ("exponent_ids.csv", None),
        ("snowflake_time.csv", None),
        ("new_york_time.csv", "mixed_time_zones"),
        ("excel_days.csv", "day_numbers"),
        ("yyyymmdd.csv", "day_numbers"),
        ("decimal_comma.tsv", "mixed_decimal_marks"),
    ],
)
def test_on_a_topic_they_give_it_too_or_block_a_winner(name, code):
    orders = pd.read_csv(CASES / "orders" / name, sep=None, dtype=str, engine="python")
    report = on_a_topic(CASES, orders)
    assert means(report) == CLEAN if code is None else code in report["decision"]["blocked_by"]
    if name in SETTINGS:
        report = on_a_topic(CASES, orders, **SETTINGS[name])
        assert (means(report), report["decision"]["blocked_by"]) == (CLEAN, [])


def test_times_without_a_zone_beside_others_block_a_winner_until_it_is_named(shop):
    orders = CASES / "orders" / "new_york_time.csv"
    assert "mixed_time_zones" in shop(orders).report["decision"]["blocked_by"]
    assert means(shop(orders, "--time-zone", "America/New_York").report) == CLEAN
    assert shop(orders, "--time-zone", "New York").refused("unknown time zone")
    assert shop(orders, time_zone="../x").refused("[sources.orders]", "unknown time zone")


def test_a_time_format_reads_a_column_of_numbers(shop, tmp_path):
    pd.read_csv(CASES / "orders" / "yyyymmdd.csv").to_parquet(tmp_path / "o")
    assert means(shop(tmp_path / "o", "--time-format", "%Y%m%d").report) == CLEAN


@pytest.mark.parametrize(
    ("ending", "zone"),
    [(" 00:00:00", "UTC"), (" 00:00:00", "Europe/Berlin"), ("T00:00+01:00", "UTC")],
)
def test_dates_that_were_stored_as_midnights_are_noticed(shop, tmp_path, ending, zone):
    def blocked_by(**more):
        return shop(tmp_path / "o", time_zone=zone, **more).report["decision"]["blocked_by"]

    ORDERS.assign(timestamp=ORDERS["timestamp"].str[:10] + ending).to_parquet(tmp_path / "o")
    assert "midnight_times" in blocked_by() and "midnight_times" not in blocked_by(
        time_format="iso"
    )
    assert means(shop(tmp_path / "o", time_zone=zone, time_format="date").report) == CLEAN


def test_a_days_orders_are_kept_however_many_outsiders_ordered_that_day(shop, monkeypatch):
    monkeypatch.setattr("streaming_ci._join.by_unit.outsiders.OUTSIDERS_ACTIONS", 1)
    assert means(shop(CASES / "orders" / "dates.csv").report) == CLEAN


def test_a_reward_with_only_a_date_finds_an_assignment_of_that_day(analyze):
    rows = ["1,a,,.5,.5,2026-03-01T15:00Z", "2,b,,.5,.5,2026-03-02T15:00Z"]
    rows += ["1,,1,,,2026-03-01", "2,,1,,,2026-03-01"]
    flags = "--reward-window", "10m", "--default-reward", 0, "--as-of", "2026-03-05"
    report = analyze("\n".join(["id,arm,reward,p_a,p_b,timestamp", *rows]), *flags).report
    assert means(report) == [1, 1, 1, 0] and "dates_only" in codes(report)


def test_an_export_that_was_taken_too_early_names_no_winner():
    folder = CASES / "open_windows"
    files = folder / "exposures.csv.gz", folder / "orders.csv.gz", "--config", folder / "shop.toml"
    report = command("analyze", *files, "--json").report
    assert (report["decision"]["winner"], report["decision"]["blocked_by"]) == (
        None,
        ["open_windows"],
    )
    assert "Safe" not in command("analyze", *files).out

    exposed = pd.to_datetime(pd.read_csv(files[0])["timestamp"])
    report = command("analyze", *files, "--json", "--as-of", exposed.max().isoformat()).report
    over = (exposed + pd.Timedelta("7D") <= exposed.max()).sum()
    assert (report["step"], report["counts"]["pending"]) == (over, len(exposed) - over)
    assert report["decision"]["winner"] is None and "open_windows" not in codes(report)
    assert command("analyze", *files, "--as-of", "2999-01-01").refused("has passed")

    orders, last = pd.read_csv(files[1]), exposed.max().timestamp()
    loaded = on_a_topic(folder, orders, written=(last + 30 * 86_400) * 1000)
    assert loaded["decision"]["blocked_by"] == ["open_windows"]
    assert "open_windows" not in codes(on_a_topic(folder, orders, written=last * 1000))


def test_orders_that_cannot_be_decoded_are_a_loss_for_every_experiment_with_units():
    records = pd.read_csv(CASES / "exposures.csv").assign(experiment="checkout").to_dict("records")
    lines = [json.dumps(each).encode() for each in records] + [b"\xff"] * 20
    document = shop_config()
    document["experiments"] |= {"other": document["experiments"]["checkout"]}
    keys = [b"user-7"] * len(lines)
    for report in reports_of(load_config(document), lines, keys)[0].values():
        assert "data_loss" in report["decision"]["blocked_by"]


def clicks(gap):
    """10,000 visits, with no luck in how many click."""
    rates = {"a": 100, "b": 100 + gap}
    rows = (
        f"{arm},{int(step * 7 % 1000 < rates[arm])},.5,.5"
        for step in rng_for(0).permutation(5000)
        for arm in "ab"
    )
    return "\n".join(["arm,reward,p_a,p_b", *rows])


@pytest.mark.parametrize(("gap", "agrees"), [(15, False), (60, True)])
def test_without_a_horizon_only_the_anytime_interval_makes_a_winner_safe(tmp_path, gap, agrees):
    (tmp_path / "log").write_text(clicks(gap))
    arguments = "analyze", tmp_path / "log", "--reward-bounds", "0,1"
    report = command(*arguments, "--json").report
    assert (report["decision"]["winner"], report["anytime_agrees"]) == ("b", agrees)
    assert "assumed_horizon" in codes(report)
    text = " ".join(command(*arguments).out.split())
    assert ("Safe to act" in text) == agrees != ("only if you fixed this length" in text)
    assert "Safe to act" in command(*arguments, "--horizon", 10_000).out


@pytest.mark.parametrize(
    ("content", "flags", "code", "blocks"),
    [
        (
            "arm,reward,p_a,p_b\n" + "a,1,.5,.5\n" * 99 + "b,0,.5,.5\n" * 99,
            [],
            "grouped_by_arm",
            True,
        ),
        ("t,arm,reward,p_a,p_b\n2,a,1,.5,.5\n1,b,0,.5,.5\n", [], "uncertain_order", False),
        ("timestamp,arm,reward,p_a,p_b\nnoon,a,1,.5,.5\n", [], "uncertain_order", False),
        (
            "id,arm,reward,p_a,p_b\n1,a,1,.5,.5\n2,b,0,.5,.5\n",
            ["--id-memory", 1],
            "unchecked_repeats",
            False,
        ),
        ((DATA / "forms/vw/with_rewards.dsjson").read_text(), [], "unread_input", False),
        (
            (DATA / "forms/vw/text.vw").read_text(),
            ["--estimator", "weighted_average"],
            "maybe_contextual",
            False,
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_a_note_that_casts_doubt_is_in_the_report(analyze, content, flags, code, blocks):
    report = analyze(content, *flags).report
    assert code in codes(report)
    assert (code in report["decision"]["blocked_by"]) == blocks


# The codecs that fastavro writes only with further packages.
PACKING = {
    "zstandard": zstandard.compress,
    "snappy": lambda data: snappy.compress(data) + zlib.crc32(data).to_bytes(4),
}


def avro(rows, kinds, codec="null", **options):
    fields = [{"name": name, "type": kind} for name, kind in kinds.items()]
    schema, stream = {"type": "record", "name": "r", "fields": fields}, io.BytesIO()
    with pytest.MonkeyPatch.context() as patch:
        if codec in PACKING:
            writers = fastavro._write.BLOCK_WRITERS
            patch.setitem(
                writers,
                codec,
                lambda to, data, _: fastavro.schemaless_writer(to, "bytes", PACKING[codec](data)),
            )
        fastavro.writer(stream, schema, rows, codec=codec, **options)
    return stream.getvalue()


@pytest.mark.parametrize("kind", ["parquet", "avro"])
@pytest.mark.parametrize(("offset", "scale"), [(0, 0), (2**60, 9), (10**25, 0)])
def test_decimal_ids_are_whole_numbers_however_long(shop, tmp_path, kind, offset, scale):
    exposures = pd.read_csv(CASES / "exposures.csv")
    exposures["user_id"] = [str(offset + each) for each in exposures["user_id"].tolist()]
    exposures.to_csv(tmp_path / "seen.csv", index=False)
    rows = [
        row | {"user_id": Decimal(offset + row["user_id"])} for row in ORDERS.to_dict("records")
    ]
    if kind == "avro":
        decimal = {"type": "bytes", "logicalType": "decimal", "precision": 38, "scale": scale}
        kinds = {"user_id": decimal, "status": "string", "total": "double", "timestamp": "string"}
        (tmp_path / "o").write_bytes(avro(rows, kinds))
    else:
        table = pa.Table.from_pylist(rows)
        ids = table["user_id"].cast(pa.decimal128(38, scale))
        pq.write_table(table.set_column(0, "user_id", ids), tmp_path / "o")
    assert means(shop(tmp_path / "o", exposures=tmp_path / "seen.csv").report) == CLEAN


def test_ids_are_read_by_one_rule_in_a_join_by_id(analyze):
    rows = ["1e+05,a,,.5,.5,1", "12e45,b,,.5,.5,1", "100000.0,,1,,,2", "12e45,,3,,,2"]
    rows += ["NULL,a,1,.5,.5,3", "NULL,a,1,.5,.5,3", "\\N,a,1,.5,.5,3", "\\N,a,1,.5,.5,3"]
    content = "\n".join(["id,arm,reward,p_a,p_b,timestamp", *rows])
    report = analyze(content, "--reward-window", 5, "--default-reward", 0).report
    assert (means(report), report["counts"]["duplicate"]) == ([5, 1, 1, 3], 0)


def test_a_decimal_comma_far_down_a_file_is_not_missed(shop, tmp_path):
    orders = pd.concat([ORDERS.assign(total="1.250")] * 9 + [ORDERS.assign(total="31,50")])
    orders.to_csv(tmp_path / "o", index=False)
    assert shop(tmp_path / "o").refused("'total'", "ambiguous")


@pytest.mark.parametrize(
    ("files", "is_refused"),
    [
        ([["1.250 €", "980 €"]], True),
        ([["$1.250", "$16.67"]], False),
        ([["1.250"], ["16,67"]], True),
        ([["1.250", "16.67"], ["16,67"]], False),
    ],
)
def test_a_thousand_or_one_and_a_bit_is_told_by_the_other_amounts(
    shop, tmp_path, files, is_refused
):
    (tmp_path / "o").mkdir()
    for at, totals in enumerate(files):
        ORDERS[: len(totals)].assign(total=totals).to_csv(tmp_path / "o" / f"{at}.csv", index=False)
    outcome = shop(tmp_path / "o")
    assert outcome.refused("ambiguous") if is_refused else outcome.code == 0


def test_a_column_of_mixed_currencies_is_refused(shop, tmp_path):
    signs = np.where(ORDERS.index % 9, "$", "£")
    ORDERS.assign(total=signs + ORDERS["total"].astype(str)).to_csv(tmp_path / "o", index=False)
    assert shop(tmp_path / "o").refused("'total' mixes the currencies '$', '£'")


@pytest.mark.parametrize("kind", ["parquet", "avro", "json"])
def test_a_32_bit_tenth_is_within_a_bound_of_a_tenth(analyze, kind):
    rows = [{"arm": arm, "reward": float(np.float32(0.1)), "propensity": 0.5} for arm in "ab"]
    content = {
        "parquet": lambda: pd.DataFrame(rows).astype({"reward": "float32"}).to_parquet(),
        "avro": lambda: avro(rows, {"arm": "string", "reward": "float", "propensity": "double"}),
        "json": lambda: json.dumps(rows),
    }[kind]()
    assert means(analyze(content, "--reward-bounds", "0,0.1").report) == [1, 0.1, 1, 0.1]
    assert analyze(content, "--reward-bounds", "0,0.0999999").refused("outside")


def test_a_column_that_nobody_uses_never_matters(shop, tmp_path):
    table, count = pa.Table.from_pandas(ORDERS), len(ORDERS)
    unused = {
        "until": pa.array([2**63 - 1] * count, pa.timestamp("us")),
        "day": pa.array([2**31 - 1] * count, pa.date32()),
        "tags": pa.array([["x"] * 300 + ["y" * 70_000 * (not at)] for at in range(count)]),
        "pairs": pa.array([[("k", "v")]] * count, pa.map_(pa.string(), pa.string())),
        "latin": pa.array([b"caf\xe9"] * count).view(pa.string()),
    }
    for name, cells in unused.items():
        table = table.append_column(name, cells)
    pq.write_table(table, tmp_path / "o")
    assert means(shop(tmp_path / "o").report) == CLEAN
    assert shop(tmp_path / "o", timestamp="until").refused("cannot be read")


def test_an_iceberg_table_is_refused(shop, tmp_path):
    for name in ("data/0.csv", "metadata/v1.metadata.json"):
        (tmp_path / "table" / name).parent.mkdir(parents=True)
        ORDERS.to_csv(tmp_path / "table" / name, index=False)
    for given in ("table", "table/data", "table/data/*.csv"):
        assert shop(tmp_path / given).refused("deleted rows")


def test_a_return_to_an_arm_that_now_has_probability_0_is_a_return(analyze):
    visits = "user,arm,reward,p_a,p_b,timestamp\n7,a,1,.5,.5,1\n7,a,2,0,1,2\n8,a,1,0,1,2\n"
    report = analyze(visits, "--unit", "user", "--reward-window", "1d").report
    assert (report["step"], report["arms"][0]["sample_mean"]) == (1, 3)
    assert (report["units"]["returning"], report["units"]["unlogged"]) == (1, 1)


@pytest.mark.parametrize("codec", ["null", "deflate", "bzip2", "xz", "lz4", *PACKING])
def test_avro_is_read_in_each_codec_past_bad_values_that_nobody_uses(analyze, codec):
    kinds = {
        "arm": "string",
        "reward": "int",
        "propensity": "double",
        "day": "int",
        "key": "string",
    }
    rows = [
        {"arm": arm, "reward": 1, "propensity": 0.5, "day": 2**31 - 1, "key": "?"} for arm in "ab"
    ]
    kinds |= {
        "day": {"type": "int", "logicalType": "date"},
        "key": {"type": "string", "logicalType": "uuid"},
    }
    content = avro(rows * 3, kinds, codec=codec, sync_interval=20)
    assert means(analyze(content).report) == [3, 1, 3, 1]
    assert analyze(content[:-20]).refused("damaged or cut short")


@pytest.mark.parametrize("codec", ["null", "deflate", "bzip2", "xz", "lz4", *PACKING])
def test_an_avro_block_is_refused_before_it_is_unpacked_whole(analyze, monkeypatch, codec):
    module = "streaming_ci.connectors._files.formats.avro"
    monkeypatch.setattr(f"{module}._LARGEST_BLOCK", 1 << 20)
    monkeypatch.setattr(f"{module}._ENOUGH", (1 << 20) + 1)
    monkeypatch.setattr("streaming_ci.connectors._files.open_file._CHUNK", 1 << 16)
    size = 16 << 20
    content = avro([{"arm": "a", "x": bytes(size)}], {"arm": "string", "x": "bytes"}, codec=codec)
    assert analyze(content).refused("over 1 MiB, which is the limit")
    tracemalloc.start()  # now that all is imported
    try:
        analyze(content)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < size


@pytest.mark.parametrize(("count", "cause"), [(2**60, "which is the limit"), (-1, "damaged")])
def test_an_avro_block_with_a_wild_count_is_refused(analyze, count, cause):
    rows = [{"arm": arm, "reward": 1, "propensity": 0.5} for arm in "ab"]
    content = avro(rows, {"arm": "string", "reward": "int", "propensity": "double"})
    block = io.BytesIO()
    fastavro.schemaless_writer(block, "long", count)
    fastavro.schemaless_writer(block, "bytes", b"")
    assert analyze(content + block.getvalue() + content[-16:]).refused(cause)


def huge_cells():
    cells = pa.DictionaryArray.from_arrays([0] * 100, ["x" * 50_000_000])
    table = pa.table(
        {"arm": ["a", "b"] * 50, "reward": [1] * 100, "propensity": [0.5] * 100, "x": cells}
    )
    options = {"compression": "zstd", "dictionary_pagesize_limit": 1 << 27, "store_schema": False}
    pq.write_table(table, stream := io.BytesIO(), **options)
    return stream.getvalue()


def huge_record():
    return avro(
        [{"arm": "a", "x": bytes(600_000_000)}], {"arm": "string", "x": "bytes"}, codec="zstandard"
    )


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="the measure of memory is Linux's")
@pytest.mark.parametrize("content", [huge_cells, huge_record])
def test_a_small_file_with_huge_cells_is_refused_within_a_gigabyte(tmp_path, content):
    (tmp_path / "log").write_bytes(content())
    measuring = (
        "import resource, subprocess, sys; code = subprocess.run(sys.argv[1:]).returncode; "
        "print(code, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    arguments = sys.executable, "-c", measuring, *COMMAND, "analyze", tmp_path / "log"
    done = subprocess.run(arguments, capture_output=True, text=True)
    code, kilobytes = map(int, done.stdout.split())
    print(content.__name__, kilobytes)
    assert code == 2 and "which is the limit" in done.stderr and kilobytes < 1_000_000, done.stderr
