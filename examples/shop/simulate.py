"""A made-up shop: who saw which checkout, what they bought, and what they sent back.

One-click sells more. So does the coupon, but many of its orders come back. With --regulars, some
users also reorder out of habit, before their first visit and after it.
"""

import argparse
import csv
import json
import random
from datetime import UTC, datetime, timedelta
from pathlib import Path

# Each arm's chance that a visit ends in an order, and that an order is refunded.
ARMS = {"current": (0.07, 0.04), "one-click": (0.11, 0.04), "coupon": (0.08, 0.40)}
OPENING = datetime(2026, 1, 5, tzinfo=UTC)
USERS_A_DAY = 1000
FLOOR_DECAY = 0.1
# The share of users who are regulars, their mean orders a day, and the days around their visit.
REGULARS, HABIT, HABIT_DAYS = 0.04, 0.8, (-14, 3)
TIME_FIELDS = {"exposures": "timestamp", "purchases": "placed_at", "refunds": "at"}


def thompson(shown, sold, users, rng):
    """Each arm's chance to have the best first visits, with the floor under it."""
    draws = [
        max(ARMS, key=lambda arm: rng.betavariate(1 + sold[arm], 1 + shown[arm] - sold[arm]))
        for _ in range(200)
    ]
    floor = (users + 1) ** -FLOOR_DECAY / len(ARMS)
    return {arm: floor + (1 - len(ARMS) * floor) * draws.count(arm) / len(draws) for arm in ARMS}


def simulate(users=30_000, seed=1, users_a_day=USERS_A_DAY, regulars=False):
    """The three tables, each in time order."""
    rng, tables = random.Random(seed), {name: [] for name in TIME_FIELDS}
    shown, sold = dict.fromkeys(ARMS, 0), dict.fromkeys(ARMS, 0)

    def later(time, hours):
        return time + timedelta(hours=rng.expovariate(1 / hours))

    def order(customer, time, refund_chance):
        number = f"o{len(tables['purchases'])}"
        status = "paid" if rng.random() < 0.95 else "declined"
        total = round(rng.lognormvariate(3.5, 0.6), 2)
        row = {"order": number, "customer": customer, "status": status, "total": total}
        copies = 2 if rng.random() < 0.02 else 1  # the checkout service retries
        tables["purchases"] += [row | {"placed_at": time}] * copies
        if status == "paid" and rng.random() < refund_chance:
            refund = {"order": {"number": number, "customer": customer}, "at": later(time, 12)}
            tables["refunds"].append(refund)

    for user in range(users):
        if user % users_a_day == 0:
            propensities = thompson(shown, sold, user, rng)
        (arm,) = rng.choices(list(ARMS), propensities.values())
        exposure = {"experiment": "checkout", "user_id": f"u{user}", "arm": arm}
        exposure |= {f"p_{each}": round(chance, 6) for each, chance in propensities.items()}
        first = time = OPENING + timedelta(days=user / users_a_day)
        shown[arm] += 1
        while time == first or rng.random() < 0.3:  # a user who comes back keeps the same arm
            tables["exposures"].append(exposure | {"timestamp": time})
            if rng.random() < ARMS[arm][0]:
                sold[arm] += time == first
                order(f"u{user}", later(time, 0.2), ARMS[arm][1])
            time = later(time, 40)
        if regulars and rng.random() < REGULARS:
            hours = 24 / rng.gammavariate(4, HABIT / 4)
            time, end = (first + timedelta(days=each) for each in HABIT_DAYS)
            while (time := later(time, hours)) < end:
                order(f"u{user}", time, 0)
        if rng.random() < 0.2:  # most customers are not in the experiment
            order(f"phone{user}", later(first, 1), 0.04)

    closing = later(OPENING + timedelta(days=users / users_a_day + 4), 1)
    order("phone", closing, 0)
    for name, field in TIME_FIELDS.items():
        rows = sorted(tables[name], key=lambda row, field=field: row[field])
        tables[name] = [row | {field: row[field].isoformat()} for row in rows]
    return tables


def write_files(tables, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("exposures", "purchases"):
        with (folder / f"{name}.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, list(tables[name][0]))
            writer.writeheader()
            writer.writerows(tables[name])
    (folder / "refunds.jsonl").write_text("".join(f"{json.dumps(r)}\n" for r in tables["refunds"]))


def write_topics(tables, servers):
    from kafka import KafkaAdminClient, KafkaProducer

    with KafkaAdminClient(bootstrap_servers=servers) as admin:
        admin.create_topics({name: {"num_partitions": 1} for name in tables})
    producer = KafkaProducer(bootstrap_servers=servers, enable_idempotence=True, linger_ms=50)
    sent = [
        producer.send(name, json.dumps(row).encode())
        for name, rows in tables.items()
        for row in rows
    ]
    for each in sent:
        each.get()
    producer.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("--folder", type=Path, help="write three files here")
    where.add_argument("--topics", action="store_true", help="create and fill three topics")
    parser.add_argument("--bootstrap-servers", default="localhost:9092")
    parser.add_argument("--regulars", action="store_true", help="add customers with a history")
    arguments = parser.parse_args()
    tables = simulate(regulars=arguments.regulars)
    if arguments.topics:
        write_topics(tables, arguments.bootstrap_servers)
    else:
        write_files(tables, arguments.folder)
