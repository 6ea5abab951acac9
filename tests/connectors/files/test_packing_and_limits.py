"""Brotli, and small files that stand for more than a limit allows."""

import gzip
import io
import json
import zlib

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streaming_ci.connectors._files.formats.parquet_pages import page_sizes
from tests.support import DATA

TABLE = gzip.decompress((DATA / "ordinary" / "as_drawn.csv.gz").read_bytes())
EVEN = "--split", "even"


def brotli(data, level=5):
    return pa.Codec("brotli", level).compress(data, asbytes=True)


@pytest.mark.parametrize("level", [11, pytest.param(0, marks=pytest.mark.long)])
def test_brotli_is_known_by_its_content(analyze, level):
    for text in (TABLE[: TABLE.index(b"\n", 5000) + 1], b"arm,reward\na,1\nb,2\n"):
        assert analyze(brotli(text, level), *EVEN).report == analyze(text, *EVEN).report


def test_brotli_that_is_cut_short_is_refused(analyze):
    assert analyze(brotli(TABLE)[:-40], *EVEN).refused("brotli data is damaged or cut short")


def test_brotli_has_the_limit_of_other_packing(analyze, monkeypatch):
    monkeypatch.setattr("streaming_ci.connectors._files.unpacking._ALWAYS_ALLOWED", 1 << 20)
    content = brotli(b"arm,reward\n" + b"a,1\nb,0\n" * 1_000_000)
    assert analyze(content, *EVEN).refused("1,000 times its size")


def test_parquet_with_brotli_inside_is_not_unpacked_first(analyze):
    table = pa.table({"arm": ["a", "b"], "reward": [1, 2]})
    pq.write_table(table, stream := io.BytesIO(), compression="brotli")
    assert analyze(stream.getvalue(), *EVEN).report["step"] == 2


def parquet(cells, **options):
    table = pa.table(
        {"arm": ["a", "b"] * (len(cells) // 2), "reward": [1] * len(cells), "x": cells}
    )
    pq.write_table(table, stream := io.BytesIO(), compression="zstd", **options)
    return stream.getvalue()


@pytest.mark.parametrize("version", ["1.0", pytest.param("2.0", marks=pytest.mark.long)])
@pytest.mark.parametrize("use_dictionary", [False, True])
def test_one_huge_cell_among_many_rows_is_refused_by_its_page(
    analyze, monkeypatch, version, use_dictionary
):
    monkeypatch.setattr("streaming_ci.connectors._files.formats.columnar._LARGEST_PAGE", 1 << 20)
    options = {"use_dictionary": use_dictionary, "data_page_version": version}
    options |= {"data_page_size": 1 << 16, "dictionary_pagesize_limit": 1 << 16}
    cells = [f"{at:0400}" for at in range(6000)]
    content = parquet(cells, **options)
    chunk = pq.read_metadata(io.BytesIO(content)).row_group(0).column(2)
    sizes = list(page_sizes(io.BytesIO(content), chunk))
    assert sum(sizes) == pytest.approx(chunk.total_uncompressed_size, rel=0.02)
    assert analyze(content, *EVEN).report["step"] == 6000
    for row in (0, 5000):
        content = parquet([*cells[:row], "x" * (2 << 20), *cells[row + 1 :]], **options)
        assert analyze(content, *EVEN).refused("'x' takes over 1 MiB, which is the limit")


def avro_with_list(count, item_fields):
    """A file of one record, whose list has so many items of one zero byte for each field."""
    item = {"type": "record", "name": "Item", "fields": item_fields}
    kinds = {"arm": "string", "reward": "int", "items": {"type": "array", "items": item}}
    fields = [{"name": name, "type": kind} for name, kind in kinds.items()]
    schema = json.dumps({"type": "record", "name": "Event", "fields": fields})

    def encoded(kind, value):
        fastavro.schemaless_writer(stream := io.BytesIO(), kind, value)
        return stream.getvalue()

    record = b"\2a\2" + encoded("long", count) + bytes(count * len(item_fields) + 1)
    metadata = {"avro.schema": schema.encode(), "avro.codec": b"deflate"}
    header = b"Obj\1" + encoded({"type": "map", "values": "bytes"}, metadata) + bytes(16)
    return header + b"\2" + encoded("bytes", zlib.compress(record, 1, wbits=-15)) + bytes(16)


@pytest.mark.parametrize(
    "fields", [[], pytest.param([{"name": "n", "type": "int"}], marks=pytest.mark.long)]
)
def test_an_avro_list_of_millions_of_records_is_refused(analyze, fields):
    assert analyze(avro_with_list(900, fields), *EVEN, "--arms", "a,b").report["step"] == 1
    assert analyze(avro_with_list(30_000_000, fields), *EVEN).refused("limit of 500,000 items")
