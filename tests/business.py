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


SHARPER = {
    "revenue": METRICS["revenue"] | {"history": 40},
    "orders": {"when": {"event": "purchase"}, "history": 15, "window": 20},
    "retained": {"when": {"event": "rating"}, "aggregate": "any", "window": [35, 40]},
    "value": {"ratio": ["revenue", "orders"], "guardrail": 5},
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


def sharper_log(seed, users):
    """Exposures with a nested covariate, and actions from well before them too."""
    rng, exposed = rng_for(seed), exposures(seed, users)
    for row in exposed:
        row["user"] = {"age": None if rng.random() < 0.1 else int(rng.integers(18, 80))}
    earlier = [
        row | {"timestamp": row["timestamp"] - int(rng.choice([60, 200, 5000])), "id": None}
        for row in actions(seed + 1, exposed)
    ]
    done = sorted(actions(seed, exposed) + earlier, key=lambda row: row["timestamp"])
    return exposed, done


def sharper_settings(horizon, **more):
    return settings(horizon, metrics=SHARPER, covariates=["user.age"], **more)


def assert_is_the_sharper_join(report, exposed, done):
    """Each history is worked out in pandas, and given to a plain experiment as a covariate."""
    units = pd.DataFrame(exposed).drop_duplicates("user_id").set_index("user_id")
    acts = pd.DataFrame(done).assign(one=1)
    age = acts["timestamp"] - acts["user_id"].map(units["timestamp"])
    is_new, bought = acts["id"].isna() | ~acts.duplicated("id"), acts["event"] == "purchase"

    def total(values, where):
        return values[where].groupby(acts["user_id"]).sum().reindex(units.index, fill_value=0)

    rated = is_new & (acts["event"] == "rating") & (age >= 35) & (age < 40)
    rewards = {
        "revenue": total(acts["amount"], is_new & bought & age.between(0, WINDOW)).clip(upper=60),
        "orders": total(acts["one"], is_new & bought & age.between(0, 20)),
        "retained": total(acts["one"], rated).clip(upper=1),
    }
    for metric in report["metrics"][:3]:
        own = SHARPER[name := metric["name"]]
        known = {"age": [each["age"] for each in units["user"]]}
        if "history" in own:
            faded = acts[own.get("value", "one")] * 2 ** (age.clip(upper=0) / own["history"])
            known["history"] = total(faded, bought & (age < 0))
        bounds = {"revenue": (0, 60), "retained": (0, 1)}.get(name)
        plain = Experiment(ARMS, report["horizon"], reward_bounds=bounds, covariates=list(known))
        vectors = units["propensities"].tolist()
        plain.update_many(units["arm"], rewards[name], vectors, covariates=known)
        for table in ("arms", "comparisons", "traffic_saved"):
            assert_close(metric[table], plain.report().to_dict()[table], path=f"{name}.{table}")
    sums = pd.DataFrame(rewards).groupby(units["arm"]).sum()
    means = [row["sample_mean"] for row in report["metrics"][3]["arms"]]
    assert_close(means, (sums["revenue"] / sums["orders"]).tolist())
    assert report["step"] == len(units)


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
