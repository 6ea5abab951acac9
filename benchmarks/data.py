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


def observations(length, names=("checkout",)):
    encoded = [
        json.dumps({"arm": arm, "reward": reward, "propensities": vector})[1:].encode()
        for arm, reward, vector in itertools.islice(_choices(), 10_000)
    ]
    starts = [b'{"experiment": "%s", ' % name.encode() for name in names]
    pairs = zip(itertools.cycle(starts), itertools.cycle(encoded))
    return (start + rest for start, rest in itertools.islice(pairs, length))


def assignments_and_rewards(length):
    """`length` records: 1,000 assignments a second of event time, 30% of them with a reward."""
    choices = [
        (json.dumps({"arm": arm, "propensities": vector})[1:].encode(), reward)
        for arm, reward, vector in itertools.islice(_choices(), 10_000)
    ]

    def records():
        for step, (rest, reward) in enumerate(itertools.cycle(choices)):
            yield b'{"id": "r-%d", "timestamp": %d, %s' % (step, START + step, rest)
            if reward:
                yield b'{"id": "r-%d", "timestamp": %d, "reward": 1}' % (step, START + step + 900)

    return itertools.islice(records(), length)


def load_split_stream(kit, length):
    """Assignments and rewards on a topic each, keyed by user over three partitions."""
    topics, users = (kit.topic(3), kit.topic(3)), itertools.cycle(map(str, range(5000)))
    records = assignments_and_rewards(length)
    kit.produce(records, lambda record: topics[b'"reward"' in record], lambda _: next(users))


def stamped(records):
    """With an id and an ISO timestamp added to each, as `EventLogger` writes them."""
    for step, record in enumerate(records):
        yield b'%s, "id": "r-%d", "timestamp": "%s"}' % (record[:-1], step, _time(step).encode())


def stamp_csv(path):
    header, *rows = path.read_text().splitlines()
    lines = (f"r-{step},{_time(step)},{row}\n" for step, row in enumerate(rows))
    path.write_text(f"id,timestamp,{header}\n{''.join(lines)}")


def _time(step):
    return f"{np.datetime64(START + step, 'ms')}Z"


def write_csv(path, length):
    arms, rewards, vectors = clicks(100_000)
    rows = zip(arms.tolist(), rewards.tolist(), vectors.tolist(), strict=True)
    text = "".join(
        f"{ARMS[arm]},{reward:g},{a:.6f},{b:.6f},{c:.6f}\n" for arm, reward, (a, b, c) in rows
    )
    with path.open("w") as file:
        file.writelines(["arm,reward,p_a,p_b,p_c\n", *[text] * (length // 100_000)])
    return path
