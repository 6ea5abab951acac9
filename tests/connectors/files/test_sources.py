"""The analysis needs only batches and keywords, and no file or command."""

import contextlib
import copy
import gc
import threading
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

from streaming_ci import InvalidDesign, InvalidEvent
from streaming_ci.connectors._analysis import analyze, merge_settings
from streaming_ci.connectors._batches import Batch, OpenSource, Source
from tests.support import DATA, command

CASES = DATA / "cases"


@dataclass(frozen=True, kw_only=True)
class Stream(Source):
    """Arrow's batches, which can be read only once."""

    reader: pa.RecordBatchReader

    def open(self, fields, note, progress):
        return contextlib.nullcontext(OpenSource(self.name, note, self._batches()))

    def _batches(self):
        first = 1
        for rows in self.reader:
            columns = dict(zip(rows.schema.names, rows.columns, strict=True))
            yield Batch.of_columns(columns, first + np.arange(len(rows)))
            first += len(rows)


def stream(path, name="table"):
    return Stream(name=name, config_name=name, reader=pyarrow.csv.read_csv(path).to_reader(50))


def last_reports(sources, **keywords):
    return [list(reports)[-1].to_dict() for reports in analyze(sources, merge_settings(keywords))]


def test_a_stream_and_keywords_give_what_the_file_and_flags_give(capsys):
    path = DATA / "forms" / "tables" / "clean.csv"
    reports = last_reports([stream(path)], baseline="b", reward_bounds=(0, 1), level=None)
    assert capsys.readouterr() == ("", "")
    flags = "--baseline", "b", "--reward-bounds", "0,1"
    assert reports == [command("analyze", path, "--json", *flags).report]


def test_streams_are_joined_under_a_config_that_is_a_mapping():
    paths = {"exposures": CASES / "exposures.csv", "orders": CASES / "orders" / "clean.csv"}
    revenue = {"source": "orders", "when": {"status": "paid"}, "value": "total", "cap": 5000}
    table = {"arms": ["control", "test"], "unit": "user_id", "reward_window": "1d"}
    config = {"experiments": {"checkout": table | {"metrics": {"revenue": revenue}}}}
    as_given = copy.deepcopy(config)
    sources = [stream(path, name) for name, path in paths.items()]
    arguments = paths["exposures"], f"orders={paths['orders']}", "--config", CASES / "shop.toml"
    assert last_reports(sources, config=config, horizon=600) == [
        command("analyze", *arguments, "--json").report
    ]
    assert config == as_given


@pytest.mark.parametrize(
    ("flags", "code"),
    [([], 0), (["--reward-bounds", "2,3"], 2)],
    ids=["read", "bad row"],
)
def test_no_reader_is_left_for_the_garbage_collector(tmp_path, flags, code):
    """It would end the reader's thread from wherever it runs, which can deadlock."""
    for arm in "ab":
        (tmp_path / arm).write_text("arm,reward,p_a,p_b\n" + f"{arm},1,.5,.5\n" * 100)
    before = set(threading.enumerate())
    gc.disable()
    try:
        outcome = command("analyze", tmp_path, *flags)
        left = set(threading.enumerate()) - before
    finally:
        gc.enable()
    assert outcome.code == code
    assert not left


def test_mistakes_are_raised_with_their_causes():
    path = DATA / "forms" / "tables" / "clean.csv"
    with pytest.raises(InvalidDesign, match="did you mean 'horizon'"):
        last_reports([stream(path)], horizn=5)
    with pytest.raises(InvalidDesign, match="no source"):
        last_reports([])
    with pytest.raises(InvalidEvent, match=r"table row 1: .*outside"):
        last_reports([stream(path)], reward_bounds=(2, 3))
