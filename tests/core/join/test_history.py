"""A unit's history, and a metric's own window."""

import tracemalloc
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from streaming_ci import Experiment, InvalidDesign, RewardJoin, UnitJoin
from streaming_ci._design import Metric
from streaming_ci._join.by_unit.events import Actions
from streaming_ci._join.by_unit.history import History, SavedHistory
from tests import business
from tests.support import assert_close, rng_for, seeds

DAY = 86_400


def joined(exposed, done, cuts=0.0, seed=0):
    """An action may come before an exposure of the same second."""
    settings, rng = business.sharper_settings(len(exposed)), rng_for(seed)
    window, _ = settings.pop("reward_window"), settings.pop("unit")
    join = UnitJoin(Experiment(**settings), reward_window=window)
    for row in sorted(done + exposed, key=lambda row: row["timestamp"]):
        user, time = row["user_id"], row["timestamp"]
        if "arm" in row:
            known = {"user.age": row["user"]["age"]}
            join.expose(user, row["arm"], row["propensities"], timestamp=time, covariates=known)
        else:
            join.action(user, row, id=row.get("id"), timestamp=time)
        join = UnitJoin.from_json(join.to_json()) if rng.random() < cuts else join
    join.advance()
    return join.report().to_dict()


@seeds(2)
def test_history_windows_and_a_ratio_are_those_of_pandas(seed):
    exposed, done = business.sharper_log(seed, 400)
    business.assert_is_the_sharper_join(joined(exposed, done, 0.005), exposed, done)


@seeds(2)
def test_past_the_limit_the_same_users_are_forgotten_wherever_it_is_cut(seed, monkeypatch):
    monkeypatch.setattr("streaming_ci._join.by_unit.outsiders.OUTSIDERS_ACTIONS", 6)
    events = business.sharper_log(seed, 300)
    remembering = joined(*events)
    monkeypatch.setattr("streaming_ci._join.by_unit.history.MAX_REMEMBERED", 20)
    monkeypatch.setattr("streaming_ci._join.by_unit.history.PRUNE_EVERY", 25)
    forgetting = joined(*events)
    assert_close(joined(*events, 0.02), forgetting)
    assert forgetting["comparisons"] != remembering["comparisons"]
    assert forgetting["arms"][0]["sample_mean"] == remembering["arms"][0]["sample_mean"]


def test_a_remembered_user_takes_at_most_40_bytes():
    tracemalloc.start()
    history, none = History([Metric("m", history=9.0)], SavedHistory()), np.empty(0, int)
    for start in range(0, 300_000, 10_000):
        times, ids = np.zeros(10_000, int), rng_for(start).integers(2**63, size=10_000, dtype="u8")
        actions = Actions(times, times, ids, ids, np.ones((10_000, 1)), times)
        history.take(none, actions, ids[:0], none, none)
        del times, ids, actions
        assert start < 50_000 or tracemalloc.get_traced_memory()[0] <= 40 * (start + 10_000)
    tracemalloc.stop()


def test_the_history_under_a_second_id_counts_if_the_exposure_names_it():
    metrics, rng = {"spent": {"value": "amount", "history": "30d"}}, rng_for(0)
    join = UnitJoin(Experiment(range(2), 999, metrics=metrics, split="even"), reward_window=5)
    habits = rng.lognormal(size=900)
    for user, habit in enumerate(habits):
        join.action(f"user {user}", {"amount": habit}, timestamp=user)
    for user, habit in enumerate(habits):
        join.expose(f"device {user}", user % 2, alias=f"user {user}", timestamp=DAY + user)
        join.action(f"user {user}", {"amount": habit + rng.random()}, timestamp=DAY + user)
    assert join.report().traffic_saved > 0.8


@pytest.mark.parametrize("dated", [False, True])
def test_retention_on_day_seven_is_that_of_pandas(dated):
    rng, metrics = rng_for(0), {"day 7": {"when": {"event": "open"}, "aggregate": "any"}}
    metrics["day 7"]["window"] = ["7d", "8d"]
    users = pd.DataFrame(
        {"first": rng.integers(0, 72, 500) * 3600, "arm": rng.integers(2, size=500)}
    )
    opens = users.sample(2000, replace=True, random_state=0)
    opens["time"] = opens["first"] + rng.integers(6 * 24, 9 * 24, 2000) * 3600
    opens["time"] -= opens["time"] % DAY * dated
    join = UnitJoin(Experiment(range(2), 500, metrics=metrics, split="even"), reward_window="8d")
    rows = [(time, user, True) for user, time in users["first"].items()]
    for time, user, is_first in sorted(rows + [(t, u, False) for u, t in opens["time"].items()]):
        if is_first:
            join.expose(user, users["arm"][user], timestamp=time)
        else:
            day = date(1970, 1, 1) + timedelta(seconds=time)
            join.action(user, {"event": "open"}, timestamp=day if dated else time)
    join.advance()
    since = opens["first"] - opens["first"] % DAY * dated
    users["retained"] = users.index.isin(opens.index[(opens["time"] - since) // DAY == 7])
    wanted = users.groupby("arm")["retained"].mean().tolist()
    assert [row.sample_mean for row in join.report().arms] == pytest.approx(wanted, rel=1e-12)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"window": ["8d", "7d"]}, "a start and a later end"),
        ({"window": "9d"}, "ends after reward_window"),
        ({"history": 0}, "longer than 0"),
        ({"history": "long"}, "must be a duration"),
    ],
)
def test_a_bad_span_is_refused(settings, message):
    with pytest.raises(InvalidDesign, match=message):
        UnitJoin(Experiment(range(2), 9, metrics={"m": settings}), reward_window="8d")


def test_a_history_needs_units():
    experiment = Experiment(range(2), 9, metrics={"m": {"history": "1d"}})
    with pytest.raises(InvalidDesign, match="set unit, or use a UnitJoin"):
        RewardJoin(experiment, reward_window=1, default_reward=0)
