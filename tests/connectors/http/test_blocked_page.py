"""A blocked report and a fixed split in a real browser, at a phone's width."""

import pytest
from fastapi.testclient import TestClient
from playwright.sync_api import expect

from streaming_ci.connectors._config.settings import HttpSettings
from streaming_ci.connectors._reports import History
from streaming_ci.connectors.http._app import app_for
from streaming_ci.connectors.http._board import Board
from streaming_ci.connectors.http._page import standalone_page
from streaming_ci.connectors.http._server import serving
from tests.blocked_reports import (
    KINDS,
    LENGTH,
    RACE,
    RESULT,
    blocked,
    filled,
    mismatched,
    too_early,
    uneven,
)

pytestmark = pytest.mark.xdist_group("browser")

GREEN_OR_RED = """() => [...document.querySelectorAll("main *")].filter((each) => {
  const { color, backgroundColor, stroke } = getComputedStyle(each);
  return each.checkVisibility() && /18, 119, 74|201, 64, 59/.test(color + backgroundColor + stroke);
}).length"""


@pytest.fixture
def phone(page):
    page.set_viewport_size({"width": 390, "height": 844})
    return page


def assert_no_result(page):
    assert RESULT.findall(page.inner_text("main")) == []
    assert page.evaluate(GREEN_OR_RED) == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert page.problems == []


@pytest.mark.long
@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=[] if kind == "guardrails" else pytest.mark.full_only)
        for kind in KINDS
    ],
)
def test_a_result_leaves_the_page_when_it_is_blocked(phone, kind):
    board, experiment = Board(), filled(**KINDS[kind])
    board.publish(experiment.report())
    with serving(board, HttpSettings(port=0)) as address:
        phone.goto(address)
        expect(phone.locator("#table")).to_contain_text("ahead")
        assert phone.evaluate(GREEN_OR_RED) > 0
        board.publish(report := blocked(experiment))
        expect(phone.locator("#advice")).to_contain_text("Many events were rejected")
        assert_no_result(phone)
        if report.comparisons:
            expect(phone.locator("#table")).to_be_hidden()
            phone.get_by_text("Show the comparisons too").click()
        expect(phone.locator("#differences .ytick").first).to_be_visible()
        assert_no_result(phone)


@pytest.mark.long
def test_the_list_gives_the_cause_and_a_fixed_split_is_no_race(phone):
    board = Board()
    board.publish(blocked(filled(name="lossy")))
    board.publish(too_early())
    with serving(board, HttpSettings(port=0)) as address:
        phone.goto(address)
        expect(phone.locator("#list .caution")).to_contain_text("Many events were rejected")
        expect(phone.locator("#list .wait")).to_contain_text("Too early for a result")
        assert_no_result(phone)
        phone.locator("#list .wait").click()
        expect(phone.locator("#table")).to_be_visible()
        expect(phone.locator("#warnings .serious")).to_have_count(0)
        assert_no_result(phone)
        board.publish(uneven(horizon=2 * LENGTH))
        expect(phone.locator("#split-table td:nth-child(2)")).to_have_text(["90.0%", "10.0%"])
        assert RACE.findall(phone.inner_text("main")) == []


@pytest.mark.long
def test_a_saved_page_of_a_wrong_split_names_no_one(phone, tmp_path):
    (path := tmp_path / "report.html").write_bytes(standalone_page(mismatched(), History()))
    phone.goto(path.as_uri())
    expect(phone.locator("#finding")).to_have_text("No reliable result")
    expect(phone.locator("#advice")).to_contain_text("Expected 50/50, got 55/45")
    expect(phone.locator("#split-table td:nth-child(2)")).to_have_text(["50.0%", "50.0%"])
    assert_no_result(phone)


def test_programs_get_a_blocked_report_whole_and_can_tell_too_early_from_a_fault():
    client = TestClient(app_for(board := Board(), None))
    for report, is_early in ((too_early(), 1.0), (mismatched(), 0.0)):
        board.publish(report)
        assert client.get("/experiments/checkout").json() == report.to_dict()
        metrics = client.get("/metrics").text
        assert 'streaming_ci_blocked{experiment="checkout"} 1.0' in metrics
        assert f'streaming_ci_too_early{{experiment="checkout"}} {is_early}' in metrics
