"""One log, as warehouses, databases and data frames export it."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import fastavro
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import zstandard

from tests.support import COMMAND, DATA, assert_close

TABLES = DATA / "forms" / "tables"
CSV = (TABLES / "clean.csv").read_bytes()
FRAME = pd.read_csv(TABLES / "clean.csv")
COLUMNS = ["p_a", "p_b", "p_c"]
PAYLOAD = ["arm", "reward", "propensities"]
FLAGS = {
    "postgres_array.csv": ["--arms", "a,b,c"],
    "kcat_envelope.jsonl": [f"--{name}-column=payload.{name}" for name in PAYLOAD],
}


@pytest.fixture
def same(cli):
    wanted = cli("analyze", TABLES / "clean.csv", "--json").report

    def check(outcome):
        assert_close(outcome.report | {"experiment": ""}, wanted | {"experiment": ""})

    return check


@pytest.mark.parametrize(
    "name", sorted({each.name for each in TABLES.iterdir()} - {"two_digits.csv"})
)
def test_each_sample_gives_the_clean_result(cli, same, name):
    same(cli("analyze", TABLES / name, "--json", *FLAGS.get(name, ())))


def test_rounded_probabilities_agree_roughly_and_coarse_ones_get_a_warning(cli, analyze):
    clean, rough = (
        cli("analyze", TABLES / each, "--json") for each in ("clean.csv", "two_digits.csv")
    )
    for one, other in zip(clean.report["arms"], rough.report["arms"], strict=True):
        assert abs(one["estimate"] - other["estimate"]) < 0.2 * one["stderr"]
    assert "rescaled" in rough.err

    def codes(row):
        return {
            each["code"]
            for each in analyze("arm,reward,p_a,p_b,p_c\n" + row * 9).report["warnings"]
        }

    assert "rounded_propensities" in codes("a,1,0.95,0.02,0.02\n")
    assert "rounded_propensities" not in codes("a,1,0.33,0.33,0.33\n")
    assert analyze("arm,reward,p_a,p_b,p_c\na,1,0.33,0.33,0.31\n").refused("sum to 0.97")


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def written(write):
    write(data := io.BytesIO())
    return data.getvalue()


def arrow_stream(file):
    with pa.ipc.new_stream(file, (table := pa.Table.from_pandas(FRAME)).schema) as writer:
        writer.write_table(table, 100)


def avro(file):
    kinds = {
        name: ["null", "double" if name != "arm" else "string"]
        for name in ["arm", "reward", *COLUMNS]
    }
    fields = [{"name": name, "type": kind} for name, kind in kinds.items()]
    schema = {"type": "record", "name": "Row", "fields": fields}
    fastavro.writer(file, schema, FRAME.to_dict("records"), codec="deflate")


CONTAINERS = {
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "two zstd frames": lambda: zstandard.compress(CSV[:999]) + zstandard.compress(CSV[999:]),
    "zip": lambda: zipped({"export/log.csv": CSV, "__MACOSX/export/._log.csv": b"\0\5\26\7"}),
    "gzipped parquet": lambda: gzip.compress(FRAME.to_parquet()),
    "feather": lambda: written(FRAME.to_feather),
    "arrow stream": lambda: written(arrow_stream),
    "avro": lambda: written(avro),
    "xlsx below a title": lambda: written(lambda file: FRAME.to_excel(file, startrow=2)),
    **{
        f"to_json {orient}": lambda orient=orient: FRAME.to_json(orient=orient, double_precision=15)
        for orient in ("columns", "split", "index", "records")
    },
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_containers(analyze, same, kind):
    same(analyze(CONTAINERS[kind]()))


@pytest.mark.parametrize(
    "kind", ["bzip2", "xz", "two zstd frames", "zip", "feather", "avro", "xlsx below a title"]
)
def test_a_file_that_is_cut_short_is_never_half_an_answer(analyze, kind):
    assert analyze(CONTAINERS[kind]()[:-40]).refused("damaged")


def test_parts_go_in_natural_order_or_by_their_times(cli, same, tmp_path):
    plain = FRAME[["arm", "reward", *COLUMNS]]
    timed = plain.assign(timestamp=1_700_000_000 + plain.index)
    for number in range(12):
        (tmp_path / "plain").mkdir(exist_ok=True)
        rows = slice(number * len(plain) // 12, (number + 1) * len(plain) // 12)
        plain[rows].to_csv(tmp_path / "plain" / f"part-{number}.csv", index=False)
    for junk in ("_SUCCESS", ".part-0.csv.crc", "manifest.json"):
        (tmp_path / "plain" / junk).write_text("x")
    pq.write_to_dataset(pa.Table.from_pandas(timed), tmp_path / "hive", partition_cols=["arm"])
    for given in ("plain", "plain/part-*.csv", "hive", "hive/**/*.parquet"):
        same(cli("analyze", tmp_path / given, "--json"))
    assert cli("analyze", tmp_path / "plain", tmp_path / "plain/part-3.csv").refused("twice")
    (tmp_path / "plain" / "part-10.csv").write_text(
        "arm,reward,p_a,p_b,p_c\na,1,.2,.2,.6\nb,x,.2,.2,.6\n"
    )
    assert cli("analyze", tmp_path / "plain").refused("part-10.csv line 3")


VECTORS = {
    "postgres array": "{{{0},{1},{2}}}",
    "postgres hstore": '"a"=>"{0}", "b"=>"{1}", "c"=>"{2}"',
    "duckdb list": "[{0}, {1}, {2}]",
    "duckdb map": "{{a={0}, b={1}, c={2}}}",
    "duckdb struct": "{{'a': {0}, 'b': {1}, 'c': {2}}}",
    "duckdb pairs": "[{{'key': a, 'value': {0}}}, {{'key': b, 'value': {1}}}, "
    "{{'key': c, 'value': {2}}}]",
    "spark map": "{{a -> {0}, b -> {1}, c -> {2}}}",
    "spark array": "WrappedArray({0}, {1}, {2})",
    "numpy": "[{0} {1} {2}]",
    "tuples": "[('a', {0}), ('b', {1}), ('c', {2})]",
    "bigquery": '{{"list": [{{"element": "{0}"}}, {{"element": "{1}"}}, {{"element": "{2}"}}]}}',
}


@pytest.mark.parametrize("kind", VECTORS)
def test_arrays_and_maps_in_a_cell(analyze, same, kind):
    cells = [VECTORS[kind].format(*row) for row in FRAME[COLUMNS].to_numpy().tolist()]
    same(analyze(FRAME[["arm", "reward"]].assign(propensities=cells).to_csv(), "--arms", "a,b,c"))


def test_a_parquet_map(analyze, same):
    maps = [list(zip("abc", row, strict=True)) for row in FRAME[COLUMNS].to_numpy().tolist()]
    table = pa.Table.from_pandas(FRAME[["arm", "reward"]])
    table = table.append_column("propensities", pa.array(maps, pa.map_(pa.string(), pa.float64())))
    same(analyze(written(lambda file: pq.write_table(table, file))))


@pytest.mark.parametrize("words", ["t f", "TRUE FALSE", "Yes No", "Y N", "WAHR FALSCH"])
def test_true_and_false(analyze, same, words):
    same(analyze(FRAME.assign(reward=[words.split()[not each] for each in FRAME.reward]).to_csv()))


@pytest.mark.parametrize("text", ["1e00001", "+10", "10.", " 10", "1000%", "1E1"])
def test_a_number_is_the_same_whatever_stands_beside_it(analyze, text):
    for other in ("1", "yes"):
        report = analyze(f"arm,reward,p_a,p_b\na,{text},.5,.5\nb,{other},.5,.5\n").report
        assert report["arms"][0]["sample_mean"] == 10


@pytest.mark.parametrize(
    ("content", "called"),
    [
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0", "a binary file"),
        (b"ORC\n\x03", "ORC"),
        (b"\x80\x04\x95", "pickle"),
    ],
)
def test_a_binary_file_is_called_that(analyze, content, called):
    assert analyze(content + bytes(range(256))).refused(called)


def huge_sheet():
    book = openpyxl.Workbook()
    book.active.append(["arm", "reward", "p_a", "p_b"])
    with zipfile.ZipFile(io.BytesIO(written(book.save))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    row = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    sheet = "xl/worksheets/sheet1.xml"
    return zipped(members | {sheet: members[sheet].replace(b"</sheetData>", row)})


ENDLESS = {
    "gzip": lambda: gzip.compress(b"\n" * (1 << 24)) * 4000,
    "zstd": lambda: zstandard.compress(CSV[:200]) + zstandard.compress(b"\n" * (1 << 26)) * 4000,
    "one line": lambda: bz2.compress(b"a" * (1 << 24)) * 4000,
    "layers": lambda: gzip.compress(gzip.compress(gzip.compress(CSV))),
    "zip": lambda: zipped({"log.csv": b"\n" * (1 << 27)}),
    "sheet": huge_sheet,
    "deep line": lambda: b'{"arm":' + b"[" * 200_000 + b"]" * 200_000 + b"}\n" * 50,
    "deep among many": lambda: (
        b'{"arm":"a","reward":1,"propensity":0.5}\n{"arm":"b","reward":1,"propensity":0.5}\n' * 99
        + b'{"x":' * 90_000
        + b"1"
        + b"}" * 90_000
        + b"\n"
    ),
}


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.parametrize("kind", ENDLESS)
def test_input_past_a_limit_is_refused_under_a_memory_cap(tmp_path, kind):
    (tmp_path / "log").write_bytes(ENDLESS[kind]())
    capped = ["sh", "-c", 'ulimit -d 1500000 && exec "$@"', "sh", *COMMAND]
    done = subprocess.run(
        [*capped, "analyze", tmp_path / "log"], capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 2 and "limit" in done.stderr, done.stderr


def test_the_library_does_not_load_arrow():
    program = "import sys, streaming_ci; sys.exit('pyarrow' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
