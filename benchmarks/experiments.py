"""Many experiments with units on one stream of actions."""

import json
import time
from functools import partial

from streaming_ci.connectors.kafka import Worker
from tests.support import rng_for
from tests.traffic import START

from .measuring import CLIENTS, alone, compared, kits, medians
from .units import SETTINGS

RECORDS, USERS = 300_000, 50_000
TARGETS = {30: 2, 100: 4}


def measure():
    with kits() as new_kit:
        loaded = {count: new_kit() for count in (1, *TARGETS)}
        for count, kit in loaded.items():
            kit.topic()
            kit.produce(records(count))
        for client in CLIENTS:
            drains = (partial(_drain, kit, count, client) for count, kit in loaded.items())
            one, *many = medians(*drains, rounds=3)
            yield alone(f"One experiment with units on {client}", RECORDS / one, "records/s")
            for (count, target), took in zip(TARGETS.items(), many, strict=True):
                yield compared(f"{count} experiments against it", took, one, "s", at_most=target)


def records(experiments):
    """A tenth are exposures, each to one of the experiments. The rest count for some metric."""
    draws = rng_for(0).integers([10, USERS, experiments, 3], size=(RECORDS, 4))
    for step, (kind, user, experiment, arm) in enumerate(draws.tolist()):
        record = {"user_id": f"user-{user}", "timestamp": START + 100 * step}
        if kind:
            event = "purchase" if kind < 3 else "refund" if kind == 3 else "click"
            record |= {"event": event, "id": f"e-{step}", "amount": user % 90}
        else:
            record |= {"experiment": f"test{experiment}", "arm": "abc"[arm]}
            record |= {"propensities": [0.333333] * 3}
        yield json.dumps(record).encode()


def _drain(kit, count, client):
    """With the worker's start and its last commit."""
    settings = SETTINGS | {"unit": "user_id", "reward_window": "1h"}
    experiments = {f"test{number}": settings for number in range(count)}
    own = {"group_id": f"{kit.name}-{time.time_ns()}", "emit_interval": "1s", "client": client}
    worker, start = Worker(kit.config(experiments, **own)), time.perf_counter()
    worker.run(drain=True)
    assert all(report.units.actions for report in worker.reports().values())
    return time.perf_counter() - start
