"""From a service's logger through Kafka to HTTP."""

import os
import re
import socket
import subprocess
import sys
import threading
import time
import tomllib

import httpx
import pytest
from fastapi.testclient import TestClient

from streaming_ci import Experiment, InvalidEvent
from streaming_ci.connectors._config.loading import load_config
from streaming_ci.connectors.http._app import app_for
from streaming_ci.connectors.kafka import EventLogger
from streaming_ci.connectors.kafka._serving import Follower
from tests.broker import free_ports
from tests.support import ROOT, assert_close, command
from tests.traffic import ARMS

from .kit import PLAIN, Process, joined, observation, wait_for

HTTP = {"http": {"port": 0}}


def api(process):
    address = re.search(r"http://\S+/", process.says("Serving at").log)[0]
    client = httpx.Client(base_url=address, trust_env=False)
    wait_for(lambda: client.get("readyz").status_code == 200)
    return client


@pytest.mark.long
def test_the_example_service_gives_the_same_numbers_over_http_as_analyze(kit):
    assignments, rewards = kit.topic(3), kit.topic(3)
    settings = {"checkout": joined(2000, "5s")}
    client = api(kit.start(kit.config(settings, HTTP, partitioning="by_experiment", grace="3s")))
    example = [sys.executable, ROOT / "examples" / "service.py", kit.address, assignments, rewards]
    subprocess.run([*example, "--visitors", "2000"], check=True)
    wait_for(lambda: client.get("experiments/checkout").json()["status"] == "final")

    log = kit.folder / "events.jsonl"
    log.write_bytes(b"\n".join(each.value() for topic in kit.topics for each in kit.read(topic)))
    joining = ["--reward-window", "5s", "--default-reward", 0, "--reward-bounds", "0,1"]
    from_file = command(
        "analyze", log, "--json", *joining, "--as-of", time.time()
    ).report_at_its_length
    assert_close(client.get("experiments/checkout").json(), from_file)
    assert 0 < from_file["counts"]["defaulted"] < 2000
    wait_for(lambda: "streaming_ci_lag 0.0" in client.get("metrics").text)


@pytest.mark.long
def test_the_example_shop_finds_its_winner_though_the_worker_is_killed(kit, monkeypatch):
    monkeypatch.setitem(os.environ, "no_proxy", "*")
    folder, (port,) = ROOT / "examples" / "race", free_ports(1)
    example = tomllib.loads((folder / "race.toml").read_text())
    topic, grace = kit.topic(), example["kafka"]["grace"]
    config = kit.config(
        example["experiments"], {"http": {"port": port}}, grace=grace, session_timeout="6s"
    )
    worker = kit.start(config)
    client = api(worker)
    options = ["--bootstrap-servers", kit.address, "--topic", topic, "--worker", client.base_url]
    with Process(kit.folder / "shop.log", sys.executable, folder / "shop.py", *options) as shop:
        try:
            wait_for(lambda: client.get("experiments/checkout/allocation").json().get("step"))
            worker.kill()
            assert "winner" not in shop.says("there.\nThe worker is away.").log
            client = api(kit.start(config))
            assert "the winner is one-click" in shop.ends_with(0)
        finally:
            shop.kill()
    report = client.get("experiments/checkout").json()
    assert (report["decision"]["blocked_by"], report["counts"]["rejected"]) == ([], 0)
    assert client.get("experiments/checkout/allocation").json()["allocation"]["green"] < 0.1
    assert kit.latest()["checkout"]["allocation"].keys() == report["allocation"].keys()


@pytest.mark.long
def test_serve_answers_for_a_worker_and_its_history_survives_a_restart(kit):
    kit.topic()
    config, direct = kit.config(PLAIN, HTTP), Experiment(ARMS, 100)
    for _ in range(3):
        kit.produce(events := [observation(step) for step in range(30)])
        direct.update_many(*zip(*(event.values() for event in events), strict=True))
        kit.drain(kit.config(PLAIN))
    server = kit.start({"kafka": config["kafka"], **HTTP}, name="serve")
    client = api(server)
    assert client.get("experiments/checkout").json() == kit.latest()["checkout"]
    row = client.get("experiments/checkout/contrast?arm=c&baseline=b").json()
    assert row["lower"] == pytest.approx(direct.contrast("c", "b").lower, rel=1e-9)
    server.terminate()
    server.ends_with(0)

    # As if compaction had left only the last report.
    last = kit.read(kit.estimates)[-1]
    kit.admin.delete_topics([kit.estimates])[kit.estimates].result()
    kit.produce([last.value()], kit.create(kit.estimates), last.key())
    client = api(kit.start(config, name="serve"))
    steps = [point["step"] for point in client.get("experiments/checkout/history").json()]
    assert steps == [30, 60, 90]
    assert client.get("experiments").json()[0]["age_seconds"] > 0


def test_serve_tells_a_dead_worker_from_an_idle_one(kit):
    kit.topic()
    worker = kit.start(kit.config(PLAIN, session_timeout="3s")).says("Working on")
    client = api(kit.start(kit.config(PLAIN, HTTP), name="serve"))
    wait_for(lambda: [each["workers"] for each in client.get("experiments").json()] == ["alive"])
    worker.kill()
    wait_for(lambda: "streaming_ci_workers_alive 0.0" in client.get("metrics").text)
    assert client.get("view").json()["workers"] == "dead"
    assert client.get("readyz").status_code == 200


def test_health_fails_when_the_consumer_has_died(kit, monkeypatch):
    kit.topic()
    kit.drain(kit.config(PLAIN))
    follower, stopping = Follower(load_config(kit.config(PLAIN)), None), threading.Event()
    client = TestClient(app_for(follower, None))
    assert client.get("/readyz").status_code == 503
    threading.Thread(target=follower.follow, args=(stopping,), daemon=True).start()
    kit.produce([b"not a report"], kit.estimates, "checkout")
    wait_for(lambda: client.get("/readyz").status_code == 200)
    assert client.get("/healthz").status_code == 200
    monkeypatch.setattr(follower, "_take", None)
    kit.produce([b"{}"], kit.estimates, "checkout")
    wait_for(lambda: client.get("/healthz").status_code == 503)
    assert client.get("/readyz").status_code == 503


def test_the_logger_writes_what_a_worker_reads(kit):
    with EventLogger(
        "checkout", topic=kit.topic(5), bootstrap_servers=kit.address, client=kit.client
    ) as logger:
        logger.assign(1, "a", {"a": 0.4, "b": 0.3, "c": 0.3}, timestamp=10)
        logger.observe("b", 1, [0.4, 0.3, 0.3], timestamp=11)
        logger.reward(1, True, timestamp=12)
        with pytest.raises(InvalidEvent, match="NaN"):
            logger.reward(1, float("nan"))
    assert (logger.delivered, logger.failed) == (3, 0)
    report = kit.drain(kit.config({"checkout": joined(2)}, partitioning="by_experiment"))[
        "checkout"
    ]
    assert [row["sample_mean"] for row in report["arms"]] == [1, 1, None]


def test_the_logger_never_blocks_and_reports_each_failure(kit):
    failures = []
    settings = {
        "client": kit.client,
        "on_error": lambda event, error: failures.append((event["id"], str(error))),
    }
    with socket.socket() as unused:  # bound but not listening, so connections are refused
        unused.bind(("127.0.0.1", 0))
        nowhere = f"127.0.0.1:{unused.getsockname()[1]}"
        logger = EventLogger(
            "x", topic="events", bootstrap_servers=nowhere, max_queue=2, **settings
        )
        for id in range(3):
            logger.reward(id, 1)
        assert failures == [("2", "the logger already holds 2 events")]
        assert not logger.flush(0.1)
        logger.close(0.1)
    assert (logger.delivered, logger.failed, len(failures)) == (0, 3, 3)

    with EventLogger(
        "x", topic=f"{kit.name}-typo", bootstrap_servers=kit.address, **settings
    ) as logger:
        logger.reward("lost", 1)
    assert failures[-1] == ("lost", f"the topic '{kit.name}-typo' does not exist")
