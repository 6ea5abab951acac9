"""The events that the benchmarks read."""

import itertools
import json

import numpy as np

from tests.support import random_log, rng_for
from tests.traffic import ARMS, START

SETTINGS = {"arms": ARMS, "horizon": 10**9, "reward_bounds": [0, 1]}
JOINED = SETTINGS | {"reward_window": "20s", "default_reward": 0}


def clicks(length, size=3):
    return random_log(rng_for(0), length, size, binary=True, concentration=5)


def _choices():
    arms, rewards, vectors = clicks(10_000)
    for arm, reward, vector in itertools.cycle(
        zip(arms, rewards, np.round(vectors, 6), strict=True)
    ):
        yield ARMS[arm], int(reward), dict(zip(ARMS, vector.tolist(), strict=True))


def _record(name, step, rest, delay=0):
    """As producers write them: with an id, an ISO time and a field that is none of ours."""
    start = b'{"experiment": "%s", "id": "r-%d", "timestamp": "%s", "page": "/cart/%d", %s'
    return start % (name.encode(), step, _time(step + delay).encode(), step % 97, rest)


def observations(length, names=("checkout",)):
    encoded = [
        json.dumps({"arm": arm, "reward": reward, "propensities": vector})[1:].encode()
        for arm, reward, vector in itertools.islice(_choices(), 10_000)
    ]
    return map(_record, itertools.cycle(names), range(length), itertools.cycle(encoded))


def assignments_and_rewards(length):
    """`length` records: 1,000 assignments a second of event time, 30% of them with a reward."""
    choices = [
        (json.dumps({"arm": arm, "propensities": vector})[1:].encode(), reward)
        for arm, reward, vector in itertools.islice(_choices(), 10_000)
    ]

    def records():
        for step, (rest, reward) in enumerate(itertools.cycle(choices)):
            yield _record("checkout", step, rest)
            if reward:
                yield _record("checkout", step, b'"reward": 1}', delay=900)

    return itertools.islice(records(), length)


def load_split_stream(kit, length):
    """Assignments and rewards on a topic each, keyed by user over three partitions."""
    topics, users = (kit.topic(3), kit.topic(3)), itertools.cycle(map(str, range(5000)))
    records = assignments_and_rewards(length)
    kit.produce(records, lambda record: topics[b'"reward"' in record], lambda _: next(users))


def _time(step):
    return f"{np.datetime64(START + step, 'ms')}Z"


def write_csv(path, length):
    rows = [
        f"{arm},{reward},{','.join(map(str, vector.values()))}\n"
        for arm, reward, vector in itertools.islice(_choices(), 10_000)
    ]
    with path.open("w") as file:
        file.write("id,timestamp,arm,reward,p_a,p_b,p_c\n")
        file.writelines(
            f"r-{step},{_time(step)},{rows[step % len(rows)]}" for step in range(length)
        )
    return path
