"""Assignments and rewards as a service would log them, with every usual defect."""

from streaming_ci import Experiment
from tests import oracles
from tests.support import random_log, rng_for

ARMS = ["a", "b", "c"]
START = 1_700_000_000_000  # times are Unix milliseconds
WINDOW = 20_000


def traffic(seed, length, *, name="checkout", disorder=2000, spacing=10):
    """Events in the order that they arrive, each within `disorder` of its time.

    Rewards are missing, late, repeated, early or for nobody, and some assignments are repeated.
    No two events share a time, so that their order is the same however they are partitioned.
    """
    rng = rng_for(seed)
    arms, clicks, vectors = random_log(rng, length, binary=True)
    events, taken = [], set()

    def add(time, id, **fields):
        time = int(time)
        while time in taken:
            time += 1
        taken.add(time)
        events.append({"experiment": name, "id": id, "timestamp": time, **fields})

    for index, luck in enumerate(rng.random(length)):
        time, id = START + spacing * index, f"{name}-{index}"
        add(time, id, arm=ARMS[arms[index]], propensities=vectors[index].tolist())
        if luck < 0.01:
            add(time + 500, id, arm="a", propensities=[0.4, 0.3, 0.3])
        elif luck < 0.015:
            add(time, f"nobody-{index}", reward=1)
        if clicks[index]:
            delay = rng.exponential(WINDOW / 3) - 300
            add(time + delay, id, reward=1)
            if luck > 0.95:
                add(time + delay + rng.uniform(0, WINDOW), id, reward=0)
    arrival = [event["timestamp"] + rng.uniform(0, disorder) for event in events]
    return [event for _, event in sorted(zip(arrival, events, strict=True), key=lambda p: p[0])]


def calm_pass(events, horizon, name="checkout"):
    """The report that a brute-force join and a plain Experiment give, without its warnings."""
    rows, counts = oracles.join(events, WINDOW, 0)
    experiment = Experiment(ARMS, horizon, name=name, reward_bounds=(0, 1))
    experiment.update_many(*zip(*rows, strict=True))
    report = experiment.report().to_dict()
    report["counts"] |= counts
    return without_warnings(report)


def without_warnings(report):
    """And without the parts that follow from them."""
    decision = report["decision"] | {"blocked_by": None, "winner": None}
    kept = {key: report[key] for key in report.keys() - {"warnings", "anytime_agrees"}}
    return kept | {"decision": decision}
