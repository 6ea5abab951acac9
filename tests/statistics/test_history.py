"""What history saves in the example shop. With --full, as on the validation page.

A thousand runs of the example itself would take hours, so this draws its model by columns.
"""

import runpy
import tomllib

import numpy as np

from streaming_ci._base.times import DAY
from streaming_ci._design import Design, apply_floor
from streaming_ci._join import EVERYONE, NO_DIGEST, JoinRules, UnitEvents, UnitMatcher
from streaming_ci._report import Counts, build_report
from streaming_ci._state import Buffer
from tests.support import ROOT, rng_for

SHOP = runpy.run_path(str(ROOT / "examples" / "shop" / "simulate.py"))
CONFIG = tomllib.loads((ROOT / "examples" / "shop" / "shop.toml").read_text())["experiments"]
DAYS, A_DAY = 80, SHOP["USERS_A_DAY"]
USERS = DAYS * A_DAY  # so many that nearly every run has a winner


def shop(rng):
    """In time order: each event's time in days, its user, and its four numbers or its one."""
    rates, seen, days = np.array([each[0] for each in SHOP["ARMS"].values()]), np.zeros((2, 3)), []
    for day in range(DAYS):
        best = rng.beta(1 + seen[1], 1 + seen[0] - seen[1], (200, 3)).argmax(axis=1)
        shares = np.bincount(best, minlength=3) / 200
        vector = apply_floor(shares, day * A_DAY + 1, SHOP["FLOOR_DECAY"])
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
    numbers = np.vstack((assignments, totals[:, None] + [0, np.nan, np.nan, np.nan]))
    order = np.argsort(times := np.append(first, times), kind="stable")
    return times[order], np.append(users, buyers)[order], numbers[order]


def until_a_winner(days, users, numbers, **more):
    """The report of the first day that has one, or else of the last."""
    own = CONFIG["checkout"]
    metrics = {"revenue": {"cap": own["metrics"]["revenue"]["cap"]} | more}
    buffer = Buffer(Design(own["arms"], USERS, floor_decay=own["floor_decay"], metrics=metrics))
    buffer.commit_to(False)
    rules = JoinRules.checked(buffer.checker, own["reward_window"], unit="user")
    matcher = UnitMatcher(rules, buffer.checker, buffer.release, Counts())
    times, exposed = (days * DAY).astype(np.int64), ~np.isnan(numbers[:, 1])
    table = np.c_[numbers, np.full((len(times), len(more)), np.nan)]
    widths = np.where(exposed, table.shape[1], 1)
    ids = (users + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for at in np.split(np.arange(len(times)), days.searchsorted(np.arange(6, DAYS + 4, 2))):
        if len(at):
            none, used = np.full(len(at), NO_DIGEST), np.arange(table.shape[1]) < widths[at, None]
            clock, dated = np.append(times[at], times[at[-1]]), np.zeros(len(at), bool)
            columns = times[at], exposed[at], dated, ids[at], none, none, widths[at]
            matcher.take(UnitEvents(clock, *columns, table[at][used], np.full(len(at), EVERYONE)))
        with buffer as state:
            if (report := build_report(state)).decision.winner:
                break
    return report


def test_history_names_the_shops_winner_with_fewer_users(full):
    runs, rng, found = 1000 if full else 12, rng_for(0), []
    for _ in range(runs):
        events = shop(rng)
        reports = until_a_winner(*events), until_a_winner(*events, history="14d")
        found.append([(it.step, it.decision.winner == "one-click") for it in reports])
        assert {it.decision.winner for it in reports} <= {"one-click", None}
    plain, adjusted = np.mean(found, axis=0)
    print(f"users and right winners: without {plain.tolist()}, with {adjusted.tolist()}")
    assert adjusted[0] <= (0.85 if full else 1) * plain[0]
