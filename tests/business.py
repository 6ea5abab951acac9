"""Exposures and actions as a company logs them, and a brute-force join of them in pandas."""

import pandas as pd

from streaming_ci import Experiment
from tests.support import assert_close, random_log, rng_for
from tests.traffic import ARMS, START

WINDOW = 50  # seconds, like every time here
METRICS = {
    "revenue": {"when": {"event": "purchase"}, "value": "amount", "cap": 60},
    "opening": {"when": {"event": "purchase"}, "value": "amount", "aggregate": "first"},
    "best": {"when": {"event": "rating"}, "value": "amount", "aggregate": "max"},
    "active": {"when": {"event": ["purchase", "rating"]}},
    "refunded": {"when": {"event": "refund"}, "aggregate": "any", "goal": "minimize"},
}


def settings(horizon, **more):
    """Of an experiment in a config."""
    joining = {"unit": "user_id", "reward_window": WINDOW}
    return (
        {"arms": ARMS, "horizon": horizon, "metrics": METRICS, "primary": "revenue"}
        | joining
        | more
    )


def exposures(seed, users, name="checkout"):
    """In time order. Times are whole seconds, so many are equal."""
    rng, rows = rng_for(seed), []
    arms, _, vectors = random_log(rng, users)
    for index, user in enumerate(rng.permutation(2 * users)[:users]):
        row = {"experiment": name, "user_id": f"u{user}", "propensities": vectors[index].tolist()}
        time, arm = START // 1000 + index // 2, ARMS[arms[index]]
        for visit in range(rng.geometric(0.6)):
            shown = str(rng.choice(ARMS)) if visit and rng.random() < 0.05 else arm
            rows.append(row | {"arm": shown, "timestamp": time})
            time += int(rng.integers(0, 2 * WINDOW))
    return sorted(rows, key=lambda row: row["timestamp"])


def actions(seed, exposed):
    """Around each exposure, often at an edge of its window. Some are by outsiders or sent twice."""
    rng, rows = rng_for(seed + 1000), []
    for exposure in exposed:
        for _ in range(rng.poisson(1.2)):
            delay = rng.choice([-1, 0, WINDOW, WINDOW + 1, *rng.integers(-9, WINDOW + 9, 4)])
            event = str(rng.choice(["purchase", "purchase", "rating", "refund", "page_view"]))
            user = exposure["user_id"] if rng.random() < 0.8 else f"outsider{len(rows)}"
            row = {"event": event, "user_id": user, "timestamp": exposure["timestamp"] + int(delay)}
            if event in ("purchase", "rating"):
                row["amount"] = round(
                    rng.uniform(0, 50) if event == "purchase" else rng.normal(), 2
                )
            rows.append(row | {"id": f"e{len(rows)}"} if rng.random() < 0.8 else row)
            if "id" in rows[-1] and rng.random() < 0.06:
                rows.append(rows[-1] | {"timestamp": row["timestamp"] + int(rng.integers(0, 20))})
    return sorted(rows, key=lambda row: row["timestamp"])


def assert_is_the_brute_force_join(report, exposed, done):
    visits, acts = pd.DataFrame(exposed), pd.DataFrame(done)
    units = visits.drop_duplicates("user_id").set_index("user_id")
    acts = acts[acts["id"].isna() | ~acts.duplicated("id")]
    delay = acts["timestamp"] - acts["user_id"].map(units["timestamp"])
    inside = acts[delay.between(0, WINDOW) & (acts["event"] != "page_view")]

    def amounts(*events):
        return inside[inside["event"].isin(events)].groupby("user_id")["amount"]

    columns = {
        "revenue": amounts("purchase").sum().clip(upper=60),
        "opening": amounts("purchase").first(),
        "best": amounts("rating").max(),
        "active": amounts("purchase", "rating").size(),
        "refunded": amounts("refund").size().clip(upper=1),
    }
    rewards = pd.DataFrame(columns).reindex(units.index).fillna(0)
    for metric in report["metrics"]:  # each against an experiment that knows nothing of metrics
        name = metric["name"]
        bounds = {"revenue": (0, 60), "refunded": (0, 1)}.get(name)
        plain = Experiment(ARMS, report["horizon"], reward_bounds=bounds, goal=metric["goal"])
        plain.update_many(units["arm"], rewards[name], units["propensities"].tolist())
        for table in ("arms", "comparisons"):
            assert_close(metric[table], plain.report().to_dict()[table], path=f"{name}.{table}")
    assert [metric["name"] for metric in report["metrics"]] == list(METRICS)
    assert report["arms"] == report["metrics"][0]["arms"]
    crossovers = (visits["arm"] != visits["user_id"].map(units["arm"])).sum()
    counts = report["units"]
    assert (counts["returning"], counts["crossover"]) == (len(visits) - len(units), crossovers)
    assert (report["step"], counts["actions"]) == (len(units), len(inside))
    assert counts["ignored"] + report["counts"]["duplicate"] == len(done) - len(inside)
    assert "data_loss" not in [each["code"] for each in report["warnings"]]
