"""Records that made no unit are shown wherever a report is."""

from dataclasses import replace

import pytest
from playwright.sync_api import expect

from streaming_ci import Experiment
from streaming_ci._decision import UnitCounts
from streaming_ci.connectors._reports import History
from streaming_ci.connectors.http._board import Board
from streaming_ci.connectors.http._metrics import render
from streaming_ci.connectors.http._page import standalone_page

pytestmark = pytest.mark.xdist_group("browser")

REPORT = replace(
    Experiment(["a", "b"], 10, name="x").report(), units=UnitCounts(unnamed_exposures=7, merged=3)
)


def test_in_the_terminal_and_the_metrics():
    text = " ".join(str(REPORT).split())
    assert "7 exposures with no id, 3 units merged into an earlier one" in text
    (board := Board()).publish(REPORT)
    assert b'streaming_ci_unit_unnamed_exposures_total{experiment="x"} 7.0' in render(board)


@pytest.mark.long
def test_on_the_page(page, tmp_path):
    (path := tmp_path / "report.html").write_bytes(standalone_page(REPORT, History()))
    page.goto(path.as_uri())
    expect(page.locator("#counts")).to_contain_text("Exposures with no id7Units merged3")
