"""A bandit service in small: river picks the arm, and each event goes to Kafka.

    python examples/service.py localhost:9092 assignments rewards

Only clicks are logged. The worker's reward window turns silence into a zero.
"""

import argparse
import random

from river import bandit, proba

from streaming_ci import Experiment
from streaming_ci.connectors.kafka import EventLogger
from streaming_ci.river import FlooredPolicy

CLICK_RATES = {"a": 0.10, "b": 0.12, "c": 0.15}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("bootstrap_servers", "topic", "rewards_topic"):
        parser.add_argument(name)
    parser.add_argument("--visitors", type=int, default=10_000)
    options = vars(parser.parse_args())

    experiment = Experiment(list(CLICK_RATES), options.pop("visitors"), reward_bounds=(0, 1))
    policy = FlooredPolicy(bandit.ThompsonSampling(proba.Beta(), seed=1), experiment, seed=1)
    visitors = random.Random(1)
    with EventLogger("checkout", **options) as logger:
        while not experiment.done:
            pull = policy.pull()
            logger.assign(*pull)
            clicked = visitors.random() < CLICK_RATES[str(pull.arm)]
            policy.reward(pull.id, clicked)
            if clicked:
                logger.reward(pull.id, 1)
    print(f"{logger.delivered:,} events delivered, {logger.failed:,} failed")
    raise SystemExit(logger.failed > 0)


if __name__ == "__main__":
    main()
