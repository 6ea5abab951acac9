"""Analytics streams on a topic."""

import json
import time
import tomllib

import pytest

from streaming_ci import Experiment
from streaming_ci.connectors.kafka import Worker
from tests.connectors.files.test_cases import CLEAN, codes, means
from tests.connectors.files.test_streams import VENDORS, config_of, lines_of
from tests.support import assert_close, rng_for

from .kit import toml, wait_for


@pytest.mark.parametrize(
    "vendor",
    [pytest.param(each, marks=[pytest.mark.long] * (each != "segment")) for each in VENDORS],
)
def test_an_export_gives_the_clean_shop_though_its_worker_is_killed(kit, vendor):
    document, lines, topic = tomllib.loads(config_of(vendor)), lines_of(vendor), kit.topic()
    sources = {"sources": {topic: document["sources"][vendor]}}
    # The records are old, so a short grace would let the wall clock close their windows.
    config = kit.config(document["experiments"], sources, grace="5m", session_timeout="6s")

    def links():
        return kit.latest().get("checkout", {}).get("units", {}).get("links", 0)

    worker, third = kit.start(config), len(lines) // 3
    for part in (lines[:third], lines[third : 2 * third]):
        before = links()
        kit.produce(part)
        wait_for(lambda before=before: links() > before)
    kit.produce(lines[2 * third : 2 * third + 50])
    worker.kill()
    kit.produce(lines[2 * third + 50 :])
    report = kit.drain(config)["checkout"]
    assert (means(report), codes(report)) == (CLEAN, [])


def test_a_ramp_is_added_to_a_running_worker_before_or_after_its_time(kit, tmp_path):
    kit.topic()
    rng, path, ramp = rng_for(0), tmp_path / "worker.toml", [{"weights": {"a": 90, "b": 10}}]
    wanted = Experiment(["a", "b"], 900, floor_decay=0)

    def edit():
        config = kit.config({"checkout": {"arms": ["a", "b"], "horizon": 900}})
        path.write_text(f"{toml(config)}split = {json.dumps(ramp).replace(':', ' =')}\n")

    def send(share, **more):
        events = [{"arm": "ab"[int(rng.random() < share)], "reward": n % 7} for n in range(300)]
        for each in events:
            wanted.update(*each.values(), [1 - share, share])
        kit.produce([each | more for each in events])
        wait_for(
            lambda: (report := worker.reports().get("checkout")) and report.step == wanted.step
        )

    edit()
    with Worker(path) as worker:
        send(0.1)
        ramp.append({"from": time.time(), "weights": {"a": 70, "b": 30}})
        time.sleep(0.01)
        send(0.3)
        assert "propensity_mismatch" in worker.reports()["checkout"].decision.blocked_by
        edit()  # too late, so the worker counts again
        wait_for(
            lambda: (it := worker.reports()["checkout"]).step == 600 and not it.decision.blocked_by
        )
        ramp.append({"from": (later := time.time() + 3600), "weights": {"a": 50, "b": 50}})
        edit()
    with Worker(path) as worker:
        send(0.5, timestamp=later)
    report = json.loads(kit.read(kit.estimates)[-1].value())
    assert_close(report["comparisons"], wanted.report().to_dict()["comparisons"])
    (changed,) = (each for each in report["warnings"] if each["code"] == "settings_changed")
    assert changed["message"].count("split was changed") == 1
