"""The Experiment beside vw-estimators, and the cost of importing and of a pending assignment."""

import sys
import tracemalloc

from estimators.bandits import gaussian

from streaming_ci import Experiment, RewardJoin

from .data import ARMS, SETTINGS, clicks
from .measuring import alone, compared, medians, run, seconds

LENGTH = 200_000


def measure():
    arms, rewards, vectors = clicks(1_000_000)
    some = arms[:LENGTH].tolist(), rewards[:LENGTH].tolist(), vectors[:LENGTH].tolist()
    as_lists = [(ARMS[arm], reward, vector) for arm, reward, vector in zip(*some, strict=True)]
    as_dicts = [(arm, reward, dict(zip(ARMS, p, strict=True))) for arm, reward, p in as_lists]
    for_peer = [
        (vector[arm], reward, *(float(arm == each) for each in range(3)))
        for arm, reward, vector in zip(*some, strict=True)
    ]
    labels = [ARMS[arm] for arm in arms]
    wide = {size: clicks(2_000_000 // size, size) for size in (16, 100, 1000)}

    def peer():
        a, b, c = (gaussian.Interval() for _ in range(3))
        for logged, reward, is_a, is_b, is_c in for_peer:
            a.add_example(logged, reward, is_a)
            b.add_example(logged, reward, is_b)
            c.add_example(logged, reward, is_c)

    def one_by_one(events):
        experiment = Experiment(**SETTINGS)
        for arm, reward, propensities in events:
            experiment.update(arm, reward, propensities)
        experiment.estimate("a")

    def at_once(names, *columns):
        experiment = Experiment(**SETTINGS | {"arms": names})
        return seconds(lambda: experiment.update_many(*columns)) / len(columns[0]) * 1e9

    def after_each_update(experiment):
        for event in as_lists[:200]:
            experiment.update(*event)
            experiment.estimate("a")

    def estimating_at(step):
        experiment = Experiment(**SETTINGS)
        while experiment.step < step:
            experiment.update_many(labels[:step], rewards[:step], vectors[:step])
        saved = experiment.to_json()

        def microseconds():
            restored = Experiment.from_json(saved)
            return seconds(lambda: after_each_update(restored)) / 200 * 1e6

        return microseconds

    theirs, lists, dicts, many, named, many_arms, sixteen, thousand, early, late = medians(
        lambda: seconds(peer) / LENGTH * 1e9,
        lambda: seconds(lambda: one_by_one(as_lists)) / LENGTH * 1e9,
        lambda: seconds(lambda: one_by_one(as_dicts)) / LENGTH * 1e9,
        lambda: at_once(range(3), arms, rewards, vectors),
        lambda: at_once(ARMS, labels, rewards, vectors),
        lambda: at_once(range(100), *wide[100]),
        lambda: at_once(range(16), *wide[16]),
        lambda: at_once(range(1000), *wide[1000]),
        estimating_at(1000),
        estimating_at(10_000_000),
        rounds=15,
    )
    yield compared("`update` with a list, against vw-estimators", lists, theirs, "ns", at_most=1)
    yield compared("`update` with a dict, against the same", dicts, theirs, "ns")
    yield compared(
        "`update_many`, 1 million events, against the same", many, theirs, "ns", at_most=0.2
    )
    yield compared("The same with arms as a list of strings, not numbers", named, theirs, "ns")
    yield compared(
        "`update_many` for each arm, 100 arms against 3", many_arms / 100, many / 3, "ns", at_most=1
    )
    yield alone("`update_many` with 16 arms, whose 120 pairs are all kept", sixteen, "ns")
    yield alone("`update_many` with 1,000 arms", thousand, "ns")
    for size, log in {3: (arms, rewards, vectors), **wide}.items():
        experiment = Experiment(**SETTINGS | {"arms": range(size)})
        experiment.update_many(*log)
        (taken,) = medians(lambda each=experiment: seconds(each.report) * 1e3)
        work = f"A report on {size:,} arms"
        yield compared(work, taken, 3, "ms", at_most=1) if size == 16 else alone(work, taken, "ms")
    yield compared(
        "`update` and `estimate`, step 10 million against 1,000", late, early, "µs", at_most=1.1
    )
    yield compared("The same against 100 vw-estimators events", late, theirs / 10, "µs", at_most=1)
    yield alone("Memory for a pending assignment", _pending_bytes(as_lists), "bytes")
    ours, numeric = medians(
        lambda: seconds(lambda: run(sys.executable, "-c", "from streaming_ci import Experiment")),
        lambda: seconds(lambda: run(sys.executable, "-c", "import numpy, scipy.special")),
    )
    yield compared("Importing `Experiment`, against NumPy and scipy.special", ours, numeric, "s")


def _pending_bytes(events):
    join = RewardJoin(Experiment(**SETTINGS), reward_window="1d", default_reward=0)
    tracemalloc.start()
    for step, (arm, _, propensities) in enumerate(events):
        join.assign(f"{step:036}", arm, propensities)  # as long as a UUID
    used = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return used / len(events)
