"""Twenty clients that query without pause, while events go in at full speed."""

import asyncio
import re
import subprocess
import sys
import time

import numpy as np

from tests.broker import free_ports
from tests.connectors.kafka.kit import wait_for

from .data import SETTINGS, observations
from .measuring import alone, compared, kits

CLIENTS, SECONDS, BACKLOG = 20, 6, 1_500_000

_SERVICE = """
import itertools, sys, threading, uvicorn
from benchmarks.data import ARMS, SETTINGS, clicks
from streaming_ci import Experiment
from streaming_ci.connectors.http import create_app

experiment = Experiment(name="checkout", **SETTINGS)
events = list(zip(*(column.tolist() for column in clicks(10_000))))

def ingest():
    for arm, reward, vector in itertools.cycle(events):
        experiment.update(ARMS[arm], reward, vector)

sys.setswitchinterval(float(sys.argv[2]))
threading.Thread(target=ingest, daemon=True).start()
uvicorn.run(create_app([experiment]), port=int(sys.argv[1]), access_log=False)
"""


def measure():
    with kits() as new_kit, new_kit("kafka-python") as kit:
        kit.topic()
        kit.produce(observations(BACKLOG))
        config = kit.config({"checkout": SETTINGS}, {"http": {"port": 0}}, emit_interval="1s")
        worker = kit.start(config).says("Working on")
        wait_for(kit.step)
        time.sleep(2)
        before = kit.step()
        yield _row("`run`", int(re.search(r"127.0.0.1:(\d+)/", worker.log)[1]))
        after = kit.step()
        assert after < BACKLOG, "the backlog ran out before the queries did"
        yield alone("What the worker took in meanwhile", (after - before) / SECONDS, "records/s")

    for interval in (0.0005, 0.005):  # what the docs advise, and Python's default
        (port,) = free_ports(1)
        command = [sys.executable, "-c", _SERVICE, str(port), str(interval)]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as service:
            try:
                next(line for line in service.stderr if "running on" in line)
                yield _row(f"a mounted app, switch interval {interval * 1000:g} ms", port)
            finally:
                service.kill()


def _row(server, port):
    async def everyone():
        await _client(port, 0)  # the first answer pays for imports
        return await asyncio.gather(*(_client(port, SECONDS) for _ in range(CLIENTS)))

    waits = np.concatenate(asyncio.run(everyone())) * 1000
    work = f"HTTP p99 of {server}, {CLIENTS} clients, no error, against 100 ms"
    return compared(work, np.percentile(waits, 99), 100, "ms", at_most=1)


async def _client(port, duration):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    waits, end = [], time.perf_counter() + duration
    while not waits or time.perf_counter() < end:
        start = time.perf_counter()
        writer.write(b"GET /experiments/checkout HTTP/1.1\r\nHost: localhost\r\n\r\n")
        head = await reader.readuntil(b"\r\n\r\n")
        assert head.startswith(b"HTTP/1.1 200"), head
        await reader.readexactly(int(re.search(rb"content-length: (\d+)", head)[1]))
        waits.append(time.perf_counter() - start)
    writer.close()
    return waits
