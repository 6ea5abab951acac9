"""On three real nodes, a fault changes no estimate and costs seconds.

A backlog and live traffic, each read by both clients, all go through the same faults.
Meanwhile other experiments are added, changed and archived beside the live one.
"""

import contextlib
import itertools
import json
import random
import runpy
import time
import tomllib

import pytest

from tests.support import ROOT, assert_close, command
from tests.traffic import WINDOW, calm_pass, traffic, without_warnings

from .chaos import Faults, LiveTraffic, WatchedWorker
from .kit import CLIENTS, Kit, joined

pytestmark = [pytest.mark.long, pytest.mark.xdist_group("three nodes")]

SHOP = ROOT / "examples" / "shop"
# These topics have one partition each, whose leader is the coordinator of every worker.
GROUP, TRANSACTION = "__consumer_offsets", "__transaction_state"

# A fetch waits, and brings one small batch, so that the backlog lasts through the faults.
TRICKLE = {
    "kafka-python": {
        "fetch_min_bytes": 10**6,
        "fetch_max_wait_ms": 100,
        "max_partition_fetch_bytes": 2500,
    },
    "confluent": {
        "fetch.min.bytes": 10**6,
        "fetch.wait.max.ms": 100,
        "max.partition.fetch.bytes": 2500,
    },
}


def plan(rng, rewards, full):
    """`rewards` are the topics of the backlog and of each client's live traffic."""
    if not full:
        return [("kill", rewards[0]), ("kill", GROUP), ("kill_workers", None)]
    roles = [*rewards, GROUP, TRANSACTION, "controller"]
    faults = [(fault, role) for fault in ("kill", "freeze", "stutter") for role in roles]
    faults += [("kill", role) for role in (GROUP, TRANSACTION, "controller")]
    faults += [("freeze", GROUP), ("freeze", TRANSACTION)]
    faults += [("roll", None)] * 3 + [("kill_workers", None)] * 4
    rng.shuffle(faults)
    return faults


def test_faults_change_no_estimate_and_reports_resume_within_30_s(cluster, full, tmp_path):
    length, rng = 240_000 if full else 60_000, random.Random(0)
    experiments = {"checkout": joined(length) | {"id_memory": 12_000}}
    with contextlib.ExitStack() as stack:

        def new_kit(name, client=None):
            (tmp_path / name).mkdir()
            return stack.enter_context(Kit(cluster.address, client, tmp_path / name))

        old, backlog = new_kit("old"), traffic(1, length // 3)
        old.topic(2)
        rewards = [old.topic()]
        old.produce_by_user(backlog, old.producer(**{"batch.num.messages": 10}))
        behind, current, services = [], [], []
        live = traffic(2, length) + traffic(3, length // 4, name="search", spacing=40)
        live.sort(key=lambda event: event["timestamp"] + random.Random(event["id"]).random() * 2000)
        search = joined(length) | {"start": "earliest"}
        edits = itertools.cycle(
            [
                {"search": search, "banner": joined(9)},
                {"search": search | {"horizon": 5}, "banner": joined(9) | {"level": 0.9}},
                {"search": search, "banner": {"archived": True}},
                {"search": {"archived": True}},
            ]
        )
        for client in CLIENTS:
            kit, shared = new_kit(f"backlog-{client}", client), {"session_timeout": "10s"}
            slow = {"topics": old.topics, "emit_interval": "3s", "options": TRICKLE[client]}
            behind.append(WatchedWorker(kit, kit.config(experiments, **shared, **slow)))
            kit = new_kit(f"live-{client}", client)
            kit.topic(2)
            rewards.append(kit.topic())
            services.append(LiveTraffic(kit, live))
            # The grace covers the service's own delay in a failover.
            usual = {"emit_interval": "1s", "grace": "30s"}
            current.append(WatchedWorker(kit, kit.config(experiments, **shared, **usual)))

        faults, silences = Faults(cluster, behind + current, rng), []
        faults.wait_for_reports()
        for fault, role in plan(rng, rewards, full):
            began, edit = time.time(), next(edits)
            for worker in current:
                worker.edit(**edit)
            time.sleep(rng.uniform(0, 5))
            getattr(faults, fault)(role)
            faults.wait_until_whole()
            faults.wait_for_reports()
            gaps = [round(each.longest_silence(began, time.time()), 1) for each in current + behind]
            print(f"{began:.0f} {fault} {role}: silent for {gaps} s", flush=True)
            silences += gaps[: len(current)]

        for service in services:
            service.stop()
        assert all(0 < each.reports[-1][1] < length // 3 for each in behind), "it was no backlog"
        for worker in current:
            worker.edit(search=search)
        for worker in behind + current:
            worker.kill()
        time.sleep(WINDOW / 1000)  # so that a drain closes the last windows
        logs = [backlog] * len(behind) + [service.sent for service in services]
        for worker, events in zip(behind + current, logs, strict=True):
            config = worker.config | {"kafka": worker.config["kafka"] | {"options": {}}}
            reports = worker.kit.drain(config)
            for name in {event["experiment"] for event in events}:
                own = [event for event in events if event["experiment"] == name]
                assert_close(without_warnings(reports[name]), calm_pass(own, length, name))
    assert max(silences) <= 30


def test_the_shops_topics_give_the_report_of_its_files_through_faults(cluster, full, tmp_path):
    shop = runpy.run_path(SHOP / "simulate.py")
    tables, rng = shop["simulate"](60_000 if full else 12_000), random.Random(0)
    shop["write_files"](tables, tmp_path / "files")
    files = [next(tmp_path.glob(f"files/{name}.*")) for name in tables]
    printed = command("analyze", *files, "--config", SHOP / "shop.toml", "--json").out
    settings = tomllib.loads((SHOP / "shop.toml").read_text())
    with contextlib.ExitStack() as stack:
        workers = []
        for client in CLIENTS:
            (tmp_path / client).mkdir()
            kit = stack.enter_context(Kit(cluster.address, client, tmp_path / client))
            for name, rows in tables.items() if not workers else ():
                producer = kit.producer(**{"batch.num.messages": 10})
                kit.produce(rows, kit.create(name), producer=producer)
            slow = {"topics": list(tables), "session_timeout": "10s", "options": TRICKLE[client]}
            sources = {"sources": settings["sources"]}
            config = kit.config(settings["experiments"], sources, emit_interval="1s", **slow)
            workers.append(WatchedWorker(kit, config))
        faults = Faults(cluster, workers, rng)
        faults.wait_for_reports()
        short = [("kill", "purchases"), ("kill_workers", None)]
        for fault, role in plan(rng, list(tables), full)[:15] if full else short:
            time.sleep(rng.uniform(0, 3))
            getattr(faults, fault)(role)
            faults.wait_until_whole()
            faults.wait_for_reports()
        for worker in workers:
            worker.kill()
        for worker in workers:
            config = worker.config | {"kafka": worker.config["kafka"] | {"options": {}}}
            assert worker.reports[-1][1] < json.loads(printed)["step"], "it was no backlog"
            assert_close(worker.kit.drain(config)["checkout"], json.loads(printed))
