"""What a user would write with pandas and NumPy: `python by_hand.py log.csv`, or the shop's folder.

It reads the log, parses its times, drops repeated ids and works out the paper's estimates.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd


def estimates(log, rewards, decay):
    """Each arm's value and its standard error, by AIPW with two-point weights."""
    horizon, found = len(log), {}
    steps = np.arange(1.0, horizon + 1)
    falls = (1 - decay) / (1 - decay + horizon * (steps / horizon) ** decay - steps)
    for column in log.columns[log.columns.str.startswith("p_")]:
        chance, pulled = log[column].to_numpy(), (log["arm"] == column[2:]).to_numpy()
        earlier = np.cumsum(rewards * pulled) - rewards * pulled
        means = earlier / np.maximum(np.cumsum(pulled) - pulled, 1)
        scores = means + pulled * (rewards - means) / chance
        rates = chance / (horizon - steps + 1) + (1 - chance) * falls
        weights = np.sqrt(chance * rates * np.append(1, np.cumprod(1 - rates[:-1])))
        value = weights @ scores / weights.sum()
        found[column[2:]] = value, np.linalg.norm(weights * (scores - value)) / weights.sum()
    return found


def in_order(table, time, key):
    table[time] = pd.to_datetime(table[time], format="ISO8601")
    return table.sort_values(time, kind="stable").drop_duplicates(key)


def shop(folder):
    units = in_order(pd.read_csv(folder / "exposures.csv"), "timestamp", "user_id")
    units = units.set_index("user_id")
    orders = in_order(pd.read_csv(folder / "purchases.csv"), "placed_at", "order")
    refunds = pd.read_json(folder / "refunds.jsonl", lines=True, convert_dates=False)
    refunds = in_order(pd.json_normalize(refunds.to_dict("records")), "at", "order.number")

    def in_window(actions, user, time):
        ages = actions[time].array - units["timestamp"].reindex(actions[user]).array
        return actions[(ages >= pd.Timedelta(0)) & (ages <= pd.Timedelta("3d"))].groupby(user)

    paid = in_window(orders[orders["status"] == "paid"], "customer", "placed_at")
    metrics = {
        "revenue": paid["total"].sum().clip(upper=200),
        "bought": paid.size().clip(upper=1),
        "refunded": in_window(refunds, "order.customer", "at").size().clip(upper=1),
    }
    return {
        name: estimates(units, each.reindex(units.index, fill_value=0).to_numpy(float), 0.1)
        for name, each in metrics.items()
    }


if __name__ == "__main__":
    if (path := Path(sys.argv[1])).is_dir():
        print(shop(path))
    else:
        rows = in_order(pd.read_csv(path), "timestamp", "id")
        print(estimates(rows, rows["reward"].to_numpy(float), 0.7))
