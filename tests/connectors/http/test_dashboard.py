"""The dashboard in a real browser."""

import json
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from streaming_ci import Experiment
from streaming_ci._decision import Caution
from streaming_ci._report import build_report
from streaming_ci.connectors._config.settings import HttpSettings
from streaming_ci.connectors.http._board import Board, Health
from streaming_ci.connectors.http._server import serving
from tests.broker import free_ports
from tests.support import COMMAND, random_log, rng_for

pytestmark = pytest.mark.xdist_group("browser")

HOSTILE = "<img src=x onerror=alert(1)>"


def advance(board, experiment, length):
    for seed in range(10):
        arms, rewards, vectors = random_log(
            rng_for(seed), length // 10, len(experiment.arms), concentration=20
        )
        experiment.update_many([experiment.arms[arm] for arm in arms], rewards, vectors)
        board.publish(experiment.report())


def test_it_is_live_and_shows_names_as_text(page):
    board, experiment = Board(), Experiment(["a", HOSTILE], 5000, name=f"shop/{HOSTILE}")
    with serving(board, HttpSettings(port=0, token="sesame")) as address:
        page.goto(address)
        expect(page.get_by_text("No experiments yet")).to_be_visible()
        board.publish(experiment.report())
        expect(page.locator("#finding")).to_have_text("No data yet")
        advance(board, experiment, 50)
        expect(page.locator("#step")).to_have_text("50")
        expect(page.locator("#badge")).to_have_text("Keep waiting")
        advance(board, experiment, 4000)
        expect(page.locator("#step")).to_have_text("4,050")
        expect(page.locator("#finding")).to_have_text(f"Ship {HOSTILE}: it is the best arm")
        for labels in ("#arms .ytick", "#differences .ytick", "#trend .legendtext", "#table td"):
            expect(page.locator(labels).filter(has_text=HOSTILE)).to_have_count(1)
        expect(page.locator("#contrasts")).to_be_hidden()
        page.get_by_text("The paper's contrasts").click()
        expect(page.locator("#contrasts")).to_contain_text(f"{HOSTILE} - a")
        assert page.locator("img").count() == 0
        assert page.problems == []


def test_it_opens_on_a_list_and_fifty_arms_fit_a_phone(page):
    board = Board()
    advance(
        board, Experiment([f"a long name for arm {n}" for n in range(50)], 9000, name="many"), 8000
    )
    advance(board, Experiment(["x", "y"], 100, name="two & more"), 100)
    page.set_viewport_size({"width": 360, "height": 740})
    with serving(board, HttpSettings(port=0)) as address:
        page.goto(address)
        expect(page.locator("#list li")).to_have_count(2)
        expect(page.locator("#list li").last).to_contain_text("No winner: ")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.get_by_text("many").click()
        expect(page.locator("#arms .ytick")).to_have_count(10)
        page.get_by_text("Show all").click()
        expect(page.locator("#arms .ytick")).to_have_count(50)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.get_by_text("All experiments").click()
        page.get_by_text("two & more").click()
        expect(page.locator("#percent")).to_have_text("Complete")
        assert page.problems == []


def test_a_dropped_connection_is_shown_and_mended(page):
    board, experiment, settings = (
        Board(),
        Experiment(["a", "b"], 500),
        HttpSettings(port=free_ports(1)[0]),
    )
    advance(board, experiment, 100)
    with serving(board, settings) as address:
        page.goto(address)
        expect(page.locator("#step")).to_have_text("100")
    expect(page.locator("#stale")).to_contain_text("The connection is lost")
    advance(board, experiment, 100)
    with serving(board, settings):
        expect(page.locator("#step")).to_have_text("200")
        expect(page.locator("#stale")).to_be_hidden()


def test_analyze_writes_the_same_view_as_one_file(page, analyze, tmp_path):
    labels = ["</script><script>alert(1)</script>", HOSTILE]
    propensities = dict.fromkeys(labels, 0.5)
    events = (
        {"arm": labels[n % 2], "reward": n % 7, "propensities": propensities} for n in range(400)
    )
    analyze("\n".join(map(json.dumps, events)), "--html", tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#step")).to_have_text("400")
    expect(page.locator("#baseline")).to_have_text(labels[0])
    assert page.evaluate("document.getElementById('trend').data.at(-1).x.length") > 50
    assert page.problems == []


def test_the_demo_serves_it_with_nothing_else_running(page):
    arguments = [*COMMAND, "demo", "--serve", "--port", "0"]
    with subprocess.Popen(
        arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as demo:
        try:
            page.goto(re.search(r"http://\S+/", demo.stderr.readline())[0])
            expect(page.locator("#name")).to_have_text("demo")
            expect(page.locator("#step")).not_to_have_text(page.inner_text("#step"))
            assert page.problems == []
        finally:
            demo.terminate()
    assert demo.returncode == 0


def test_metrics_are_a_grid_that_takes_a_new_arm(page):
    metrics = {"sales": {}, HOSTILE: {"goal": "minimize", "guardrail": 0.1}}
    board, experiment = Board(), Experiment([0, 1], 9000, metrics=metrics, primary="sales")
    with serving(board, HttpSettings(port=0)) as address:
        page.goto(address)
        for size in (2, 3):
            arms, rewards, vectors = random_log(rng_for(0), 4000, size, concentration=20)
            experiment.update_many(
                arms, {"sales": rewards, HOSTILE: rewards - (arms == 1)}, vectors
            )
            board.publish(experiment.report())
            expect(page.locator("#metric-grid .plot .thick")).to_have_count(2 * (size - 1))
            experiment.add_arm(size)
        statuses = ["Guardrail held", "Guardrail breached"]
        expect(page.locator("#metric-grid .guardrail")).to_have_text(statuses)
        expect(page.locator("#metric-grid th").filter(has_text=HOSTILE)).to_have_count(1)
        expect(page.locator("#advice")).to_contain_text(f"A guardrail rules out 2: {HOSTILE} got")
        expect(page.locator("#race-table .breached")).to_contain_text("breached a guardrail")
        assert (page.locator("img").count(), page.problems) == (0, [])


def test_it_shows_the_traffic_saved_and_a_ratio_with_no_denominator(page):
    metrics = {"sales": {}, HOSTILE: {}, "value": {"ratio": ["sales", HOSTILE]}}
    experiment = Experiment(range(3), 9000, metrics=metrics, primary="value", covariates=["x"])
    arms, x, vectors = random_log(rng_for(0), 4000, concentration=20)
    x, orders = x - 0.3 * arms, rng_for(1).poisson(arms < 2)
    experiment.update_many(arms, np.c_[orders * (9 + x), orders], vectors, covariates={"x": x})
    (board := Board()).publish(report := experiment.report())
    with serving(board, HttpSettings(port=0)) as address:
        page.goto(address)
        expect(page.locator("#savings")).to_contain_text(f"{report.traffic_saved:.0%} on value")
        caption = "with an approximate anytime interval; no denominator yet for '2'"
        expect(page.locator("#metric-grid")).to_contain_text(f"sales over {HOSTILE}, {caption}")
        expect(page.locator("#metric-grid .plot .thick")).to_have_count(5)
        assert (page.locator("img").count(), page.problems) == (0, [])


def test_policies_and_segments_have_their_grids(page):
    board = Board()
    experiment = Experiment([0, 1], 3000, contextual=True, policies=[HOSTILE], segments=True)
    arms, _, vectors = random_log(rng_for(0), 3000, 2, concentration=20)
    liked = rng_for(1).integers(0, 2, 3000)
    segments = [("plain", HOSTILE)[each] for each in liked]
    experiment.update_many(
        arms, arms == liked, vectors, policies={HOSTILE: liked}, segments=segments
    )
    board.publish(experiment.report())
    with serving(board, HttpSettings(port=0)) as address:
        page.goto(address)
        expect(page.locator("#policy-findings")).to_have_text(
            f"{HOSTILE} is ahead of the policy that ran, and beats every single arm."
        )
        expect(page.locator("#policy-grid .plot.ahead")).to_have_count(3)
        expect(page.locator("#segment-grid tr").filter(has_text=HOSTILE)).to_contain_text("ahead")
        expect(page.locator("#segment-grid tr").filter(has_text="plain")).to_contain_text("behind")
        assert (page.locator("img").count(), page.problems) == (0, [])


def test_the_race_shows_who_is_in_when_each_dropped_out_and_the_next_allocation(page):
    board, rates, rng, out_at = Board(), np.array([0.3, 0.1, 0.34, 0.36]), rng_for(0), None
    experiment = Experiment(["a", HOSTILE, "c", "d"], 10**5, reward_bounds=(0, 1))
    while (row := experiment.compare("d")).lower is None or row.lower < 0.02:
        vector = list(experiment.allocation().values())
        arms = rng.choice(4, length := 100 + experiment.step // 20, p=vector)
        rewards = rng.random(length) < rates[arms]
        experiment.update_many(np.take(experiment.arms, arms), rewards, [vector] * length)
        board.publish(report := experiment.report())
        out_at = None if HOSTILE in report.decision.contenders else out_at or report.step
    with serving(board, HttpSettings(port=0)) as address:
        page.goto(address)
        expect(page.locator("#race-note")).to_contain_text("3 of 4 arms are still in.")
        cells = [
            HOSTILE,
            "Out: behind another arm",
            f"by step {out_at:,}",
            f"{report.allocation[HOSTILE]:.1%}",
        ]
        expect(page.locator("#race-table .behind td")).to_have_text(cells)
        share = report.allocation[report.decision.leader]
        expect(page.locator("#race-table .leader")).to_contain_text(f"{share:.1%}")
        expect(page.locator("#undecided")).to_contain_text("d: the interim interval excludes zero")
        assert out_at < report.step
        assert (page.locator("img").count(), page.problems) == (0, [])


def test_a_workers_troubles_show(page):
    board, experiment = Board(), Experiment(["a", "b"], 100)
    rejecting = Caution("mostly_rejected", None, f"The last reason: {HOSTILE}")
    state = experiment._buffer.read()
    report = replace(build_report(state, known=[rejecting]), counts_from="2026-03-01")
    board.publish(report, updated=1.0)
    with serving(board, HttpSettings(port=0)) as address:
        board.health = lambda: Health(workers="alive")
        page.goto(address)
        expect(page.locator("#connection")).to_contain_text("Idle")
        expect(page.locator("#warnings .serious")).to_contain_text(HOSTILE)
        expect(page.locator("#span")).to_contain_text("counts from 2026-03-01")
        board.health = lambda: Health(workers="dead")
        expect(page.locator("#stale")).to_contain_text("No worker is running")
    assert page.locator("img").count() == 0
