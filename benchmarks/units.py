"""What units cost in memory, and a worker's restart with ten million of them."""

import gc
import time
import tracemalloc

from streaming_ci import Experiment, UnitJoin
from tests.connectors.kafka.kit import toml

from .measuring import CLIENTS, alone, compared, kits, peak_megabytes

UNITS = 10_000_000
METRICS = {
    "revenue": {"when": {"event": "purchase"}, "value": "amount", "cap": 500},
    "clicked": {"when": {"event": "click"}, "aggregate": "any"},
    "refunded": {"when": {"event": "refund"}, "aggregate": "any", "goal": "minimize"},
}
SETTINGS = {"arms": ["a", "b", "c"], "horizon": 10**9, "metrics": METRICS, "primary": "revenue"}


def measure():
    yield from memory()
    yield from restart()


def memory():
    # The table of units has just grown at this count, so it is at its emptiest.
    count, events = 241_664, ("purchase", "click", "refund")
    tracemalloc.start()
    join = UnitJoin(Experiment(**SETTINGS), reward_window="1d")
    sizes = [_traced(join)]
    for user in range(count):
        join.expose(f"user-{user:036}", "a", [0.4, 0.3, 0.3], timestamp=0)
    sizes.append(_traced(join))
    for user in range(count):
        for event in events:
            join.action(f"user-{user:036}", {"event": event, "amount": 9.5}, id=event, timestamp=1)
    sizes.append(_traced(join))
    join.advance()
    sizes.append(_traced(join))
    for user in range(2 * count):
        join.action(f"outsider-{user}", {"event": "click"}, id=user, timestamp=10**6 + user / 100)
        if user in (count - 1, 2 * count - 1):
            sizes.append(_traced(join))
    tracemalloc.stop()
    idle, active, finished = ((each - sizes[0]) / count for each in sizes[1:4])
    yield compared(
        "A pending unit with three metrics, against the limit", idle, 300, "bytes", at_most=1
    )
    yield compared("The same after an action of each, with ids", active, 300, "bytes", at_most=1)
    yield compared("A finished unit, against the limit", finished, 24, "bytes", at_most=1)
    yield alone("The outsiders' last actions, in all", (sizes[4] - sizes[3]) / 1e6, "MB")
    yield alone("Each further outsider", round((sizes[5] - sizes[4]) / count, 1), "bytes")


def _traced(join):
    join.report()  # so that no event waits in its queue
    gc.collect()
    return tracemalloc.get_traced_memory()[0]


def restart():
    """The last tenth of the units are still pending."""
    now, old = int(time.time() * 1000), 1_700_000_000_000
    record = b'{"user_id":"user-%d","arm":"a","propensities":[0.4,0.3,0.3],"timestamp":%d}'
    times = (old + 1000 * user if user < 0.9 * UNITS else now for user in range(UNITS))
    experiments = {"checkout": SETTINGS | {"unit": "user_id", "reward_window": "1d"}}
    with kits() as new_kit, new_kit() as kit:
        kit.topic()
        kit.produce(record % each for each in enumerate(times))
        for client in ("confluent", *CLIENTS):
            path, is_first = kit.folder / "units.toml", not kit.latest()
            own = {"client": client, "emit_interval": "1s", "session_timeout": "10s"}
            path.write_text(toml(kit.config(experiments, **own)))
            began = time.perf_counter()
            peak = peak_megabytes("run", path, "--drain")
            took, report = time.perf_counter() - began, kit.latest()["checkout"]
            assert report["step"] + report["counts"]["pending"] == UNITS
            if is_first:
                yield alone(f"Taking in 10 million units, {client}", UNITS / took, "records/s")
            else:
                work = f"A restart with them, 1 million pending, {client}, against a minute"
                yield compared(work, took, 60, "s", at_most=1)
            yield alone("Its peak memory", peak, "MB")
