"""Every name that an experiment may have reaches it, on a real server and in the page."""

import http.client
import json
from urllib.parse import quote, urlsplit

import pytest
from fastapi import FastAPI
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from streaming_ci import Experiment
from streaming_ci.connectors._config.settings import HttpSettings
from streaming_ci.connectors.http import _server, create_app
from streaming_ci.connectors.http._board import Board
from streaming_ci.connectors.http._server import serving

pytestmark = pytest.mark.xdist_group("browser")

NAMES = [
    *("a", "a\n", "\na", "a\nb", "a\r\nb", "a/history\n", "a\n/history", "a%0A", "%41\n", "A\n"),
    *("\t", " ", "a ", "\0", "a\u2028", "/", "/a", "a/", "a//b", "a\\b", ".", "..", "a/../b"),
    *("?x=1#y", "a+b&c", '"{name}"', "__proto__", "e\u0301", "é", "🙂" * 50),
]


def experiment(name):
    """Its step tells it from the others."""
    made, step = Experiment(["x", "y"], 100, name=name), 2 + NAMES.index(name)
    made.update_many((["x", "y"] * step)[:step], range(step), [[0.5, 0.5]] * step)
    return made


@pytest.fixture(scope="module")
def address():
    board = Board()
    for name in NAMES:
        board.publish(experiment(name).report())
    with serving(board, HttpSettings(port=0)) as address:
        yield address


def get(address, path):
    connection = http.client.HTTPConnection(urlsplit(address).netloc)
    connection.request("GET", path)
    answer = connection.getresponse()
    assert answer.status == 200, path
    return answer.read().decode()


def test_each_name_has_every_route(address):
    for step, name in enumerate(NAMES, 2):
        path = f"/experiments/{quote(name, safe='')}"
        for route in ("", "/contrast?arm=y", "/comparison?arm=y", "/allocation"):
            answer = json.loads(get(address, path + route))
            assert (answer["experiment"], answer["step"]) == (name, step)
        assert json.loads(get(address, f"{path}/history"))[-1]["step"] == step


def test_each_name_has_its_metrics(address):
    families = {
        each.name: each for each in text_string_to_metric_families(get(address, "/metrics"))
    }
    samples = families["streaming_ci_events"].samples
    steps = {each.labels["experiment"]: each.value for each in samples}
    assert steps == {name: step for step, name in enumerate(NAMES, 2)}


def test_a_name_that_is_encoded_twice_passes_a_services_own_routing(monkeypatch):
    names, service = ["a", "a\nb", "a\n", ".."], FastAPI()
    service.mount("/ci", create_app(map(experiment, names)))
    monkeypatch.setattr(_server, "app_for", lambda *_: service)
    with serving(Board(), HttpSettings(port=0)) as address:
        for name in names:
            path = "/ci/experiments/" + "".join(f"%25{byte:02X}" for byte in name.encode())
            for route in ("", "/allocation"):
                assert json.loads(get(address, path + route))["experiment"] == name


@pytest.mark.long
def test_each_name_opens_from_the_list(address, page, full):
    page.goto(address)
    for name in NAMES if full else ["a\r\nb", "a%0A", "..", "?x=1#y"]:
        page.locator("#list a").nth(sorted(NAMES).index(name)).click()
        expect(page.locator("#step")).to_have_text(str(2 + NAMES.index(name)))
        assert page.locator("#name").text_content() == name
        page.locator("#back").click()
    assert page.problems == []
