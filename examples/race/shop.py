"""A made-up shop that runs a race, and knows only HTTP and Kafka.

With Kafka running, start the shop, and then the worker in another terminal:

    python examples/race/shop.py
    streaming-ci run examples/race/race.toml

Stop the worker and start it again whenever you like: the shop goes on with the last allocation.
"""

import argparse
import contextlib
import json
import random
import time
from http.client import HTTPException
from urllib.request import urlopen

from kafka import KafkaAdminClient, KafkaProducer
from kafka.errors import TopicAlreadyExistsError

# Each checkout's chance that a visit ends in a purchase. Only the visitors know it.
RATES = {"current": 0.10, "green": 0.06, "coupon": 0.11, "one-click": 0.14}
USERS = 60_000
VISITS_A_ROUND, ROUND_SECONDS = 200, 0.2


class Shop:
    def __init__(self, log, worker):
        self.log, self.url = log, f"{worker.rstrip('/')}/experiments/checkout/allocation"
        self.allocation = dict.fromkeys(RATES, 1 / len(RATES))  # until the worker first answers
        self.winner = None
        self.arm_of = {}  # in a real shop, a cookie or a column of the user's

    def refresh(self):
        """Whether the worker answered. If not, the last allocation is as valid as a new one."""
        try:
            with urlopen(self.url, timeout=1) as response:
                answer = json.load(response)
        except (OSError, HTTPException):
            return False
        self.allocation, self.winner = answer["allocation"], answer["winner"]
        return True

    def checkout_for(self, user):
        """Draw once for each user, and log the very probabilities of that draw."""
        if user not in self.arm_of:
            (arm,) = random.choices(list(self.allocation), self.allocation.values())
            self.arm_of[user] = arm
            exposure = {"experiment": "checkout", "user_id": user, "arm": arm}
            self.log(exposure | {"propensities": self.allocation})
        return self.arm_of[user]


def run(shop):
    was_there = None
    while shop.winner is None and len(shop.arm_of) < USERS:
        for _ in range(VISITS_A_ROUND):
            known = len(shop.arm_of)
            user = f"u{random.randrange(known) if known and random.random() < 0.2 else known}"
            if random.random() < RATES[shop.checkout_for(user)]:
                shop.log({"event": "purchase", "user_id": user})
        time.sleep(ROUND_SECONDS)
        if (is_there := shop.refresh()) != was_there:
            print(f"The worker is {'there' if is_there else 'away'}.", flush=True)
        was_there = is_there
    print(f"After {len(shop.arm_of):,} users, the winner is {shop.winner or 'not known yet'}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--bootstrap-servers", default="localhost:9092")
    parser.add_argument("--topic", default="visits")
    parser.add_argument("--worker", default="http://127.0.0.1:8000")
    arguments = parser.parse_args()
    servers, topic = arguments.bootstrap_servers, arguments.topic
    admin = KafkaAdminClient(bootstrap_servers=servers)
    with admin, contextlib.suppress(TopicAlreadyExistsError):
        admin.create_topics({topic: {"num_partitions": 1}})
    producer = KafkaProducer(bootstrap_servers=servers, enable_idempotence=True)
    with contextlib.closing(producer):
        run(Shop(lambda event: producer.send(topic, json.dumps(event).encode()), arguments.worker))


if __name__ == "__main__":
    main()
