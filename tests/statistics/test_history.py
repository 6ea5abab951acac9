"""What history saves in the example shop. With --full, as on the validation page.

A thousand runs of the example itself would take hours, so this draws its model by columns.
"""

import runpy
import tomllib
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np
import pytest

from streaming_ci import Experiment, UnitJoin
from tests.support import ROOT, rng_for

from .racing import floored, until_a_winner

SHOP = runpy.run_path(str(ROOT / "examples" / "shop" / "simulate.py"))
CONFIG = tomllib.loads((ROOT / "examples" / "shop" / "shop.toml").read_text())["experiments"]
DAYS, A_DAY = 80, SHOP["USERS_A_DAY"]
USERS = DAYS * A_DAY  # so many that nearly every run has a winner
CHECKOUT = CONFIG["checkout"]
DESIGN = {"arms": CHECKOUT["arms"], "horizon": USERS, "floor_decay": CHECKOUT["floor_decay"]}
CAP, WINDOW_DAYS, HISTORY_DAYS = CHECKOUT["metrics"]["revenue"]["cap"], 3, 14
OPENING = datetime(2020, 1, 1, tzinfo=UTC)


class Shop(NamedTuple):
    """Each user's assignment, and then each order. Times are in days."""

    arms: np.ndarray
    vectors: np.ndarray
    buyers: np.ndarray
    times: np.ndarray
    totals: np.ndarray


def shop(rng):
    rates, seen, days = np.array([each[0] for each in SHOP["ARMS"].values()]), np.zeros((2, 3)), []
    for day in range(DAYS):
        best = rng.beta(1 + seen[1], 1 + seen[0] - seen[1], (200, 3)).argmax(axis=1)
        shares = np.bincount(best, minlength=3) / 200
        vector = floored(shares, day * A_DAY + 1, SHOP["FLOOR_DECAY"])
        arms = rng.choice(3, A_DAY, p=vector)
        sold = rng.random(A_DAY) < rates[arms]
        seen += np.bincount(arms, minlength=3), np.bincount(arms, sold, 3)
        days.append(np.c_[sold, arms, np.tile(vector, (A_DAY, 1))])
    sold, assignments = np.hsplit(np.vstack(days), [1])
    users = np.arange(USERS)
    first = at = users / A_DAY
    orders, back = [(users[sold[:, 0] > 0], first[sold[:, 0] > 0])], users
    while len(back := back[rng.random(len(back)) < 0.3]):
        at = at.copy()
        at[back] += rng.exponential(40 / 24, len(back))
        buyers = back[rng.random(len(back)) < rates[assignments[back, 0].astype(int)]]
        orders.append((buyers, at[buyers]))
    regulars, (since, until) = users[rng.random(USERS) < SHOP["REGULARS"]], SHOP["HABIT_DAYS"]
    habits = rng.gamma(4, SHOP["HABIT"] / 4, len(regulars))
    buyers = regulars.repeat(rng.poisson(habits * (until - since)))
    orders.append((buyers, first[buyers] + rng.uniform(since, until, len(buyers))))
    buyers, times = map(np.concatenate, zip(*orders, strict=True))
    totals = np.where(rng.random(len(buyers)) < 0.95, rng.lognormal(3.5, 0.6, len(buyers)), 0)
    return Shop(assignments[:, 0].astype(int), assignments[:, 1:], buyers, times, totals)


def by_user(events):
    """Each user's revenue within the window, and their history."""
    ages = events.times - events.buyers / A_DAY
    counted = events.totals * (ages >= 0) * (ages <= WINDOW_DAYS)
    earlier = events.totals * (ages < 0) * 2 ** (ages / HISTORY_DAYS)
    revenue, history = (np.bincount(events.buyers, each, USERS) for each in (counted, earlier))
    return np.minimum(revenue, CAP), history


def reports_of(events, with_history):
    """Every second day's report, of the users whose windows have closed."""
    revenue, history = by_user(events)
    names = ["history"] if with_history else []
    experiment = Experiment(**DESIGN, reward_bounds=(0, CAP), covariates=names)
    for users in np.split(np.arange(USERS), np.arange(3, DAYS, 2) * A_DAY):
        arms = np.array(DESIGN["arms"])[events.arms[users]]
        covariates = {"history": history[users]} if with_history else None
        experiment.update_many(arms, revenue[users], events.vectors[users], covariates=covariates)
        yield experiment.report()


def test_the_columns_give_what_a_join_makes_of_the_events():
    events, users = shop(rng_for(0)), 3 * A_DAY
    metrics = {"revenue": {"value": "total", "cap": CAP, "history": f"{HISTORY_DAYS}d"}}
    join = UnitJoin(Experiment(**DESIGN, metrics=metrics), reward_window=f"{WINDOW_DAYS}d")
    orders = zip(events.times, events.buyers.tolist(), events.totals.tolist(), strict=True)
    stream = [(user / A_DAY, user, None) for user in range(users)]
    stream += [order for order in orders if order[1] < users]
    for days, user, total in sorted(stream, key=lambda event: event[0]):
        time = OPENING + timedelta(days=days)
        if total is None:
            arm = DESIGN["arms"][events.arms[user]]
            join.expose(user, arm, events.vectors[user], timestamp=time)
        else:
            join.action(user, {"total": total}, timestamp=time)
    join.advance(OPENING + timedelta(days=7))
    wanted = next(reports_of(events, with_history=True))
    assert wanted.traffic_saved > 0.1
    for row, other in zip(join.report().comparisons, wanted.comparisons, strict=True):
        assert (row.lower, row.upper) == pytest.approx((other.lower, other.upper), rel=1e-4)


@pytest.mark.full_only
def test_history_names_the_shops_winner_with_fewer_users():
    runs, rng, found = 1000, rng_for(0), []
    for _ in range(runs):
        events = shop(rng)
        reports = [until_a_winner(reports_of(events, history)) for history in (False, True)]
        found.append([(it.step, it.decision.winner == "one-click") for it in reports])
        assert {it.decision.winner for it in reports} <= {"one-click", None}
    plain, adjusted = np.mean(found, axis=0)
    print(f"users and right winners: without {plain.tolist()}, with {adjusted.tolist()}")
    assert adjusted[0] <= 0.85 * plain[0]
