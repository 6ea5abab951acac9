"""A made-up shop's events, as Segment exports them: python examples/segment_export.py FILE

One-click sells more. It also asks more users to log in, and their orders then have another id.
"""

import json
import random
import sys
from datetime import UTC, datetime, timedelta

# Each arm's chance of a login, and of an order.
ARMS = {"control": (0.2, 0.08), "one-click": (0.7, 0.12)}
OPENING, USERS = datetime(2026, 3, 1, tzinfo=UTC), 20_000


def events(rng):
    for user in range(USERS):
        arm, minute, ids = rng.choice(list(ARMS)), user, {"anonymousId": f"c{user}"}
        flag = {"experiment_id": "checkout", "variation_id": arm}
        yield minute, ids | {"event": "Experiment Viewed", "properties": flag}
        if rng.random() < ARMS[arm][0]:
            yield minute + 2, ids | {"userId": f"u{user}", "type": "identify"}
            ids = {"userId": f"u{user}"}
        if rng.random() < ARMS[arm][1]:
            order = {"total": round(rng.lognormvariate(3.5, 0.6), 2)}
            yield minute + 5, ids | {"event": "Order Completed", "properties": order}
    # The shop stays busy for a day after the last exposure, so every window has closed.
    for minute in range(USERS + 10, USERS + 1600):
        yield minute, {"anonymousId": f"c{minute}", "type": "page"}


if __name__ == "__main__":
    with open(sys.argv[1], "w") as file:
        for number, (minute, event) in enumerate(events(random.Random(1))):
            time = (OPENING + timedelta(minutes=minute)).isoformat()
            print(json.dumps({"messageId": f"m{number}", "timestamp": time} | event), file=file)
