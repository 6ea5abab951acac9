"""Outsiders' actions are forgotten in the end, and those that are claimed later count as lost."""

import numpy as np
import pytest

from streaming_ci import Experiment, UnitJoin
from streaming_ci._join.by_unit.traces import Claims, SavedTraces, Traces
from tests.support import rng_for, seeds

from .test_batches import outcome
from .test_links import linking_calls

ORDER = {"reward": 1}


@pytest.fixture
def limits(monkeypatch):
    def set_to(kept=20, busy=3, traces=200, prune_every=50):
        folder = "streaming_ci._join.by_unit"
        monkeypatch.setattr(f"{folder}.outsiders.OUTSIDERS_ACTIONS", kept)
        monkeypatch.setattr(f"{folder}.outsiders.BUSY_ACTIONS", busy)
        monkeypatch.setattr(f"{folder}.traces.MAX_TRACES", traces)
        monkeypatch.setattr(f"{folder}.traces.PRUNE_EVERY", prune_every)

    set_to()
    return set_to


def joined():
    return UnitJoin(Experiment(["a", "b"], 10_000, split="even"), reward_window=1000)


def others_act(join, ids, time):
    for id in ids:
        join.action(f"other {id}", ORDER, timestamp=time)


def counted_and_lost(join):
    report = join.report()
    return report.units.actions, report.counts.late


@pytest.mark.parametrize(("link_time", "lost"), [(500, 2), (1200, 0)])
def test_a_link_counts_the_forgotten_actions_that_its_window_would_have_had(
    limits, link_time, lost
):
    join = joined()
    join.action("user", ORDER, timestamp=9)
    join.expose("cookie", "a", timestamp=10)
    for time in (10, 11):
        join.action("user", ORDER, timestamp=time)
    others_act(join, range(100), 20)
    join = UnitJoin.from_json(join.to_json())
    join.advance(link_time)
    join.link("cookie", "user", timestamp=link_time)
    assert counted_and_lost(join) == (0, lost)


def test_an_exposure_that_is_read_late_counts_each_of_its_forgotten_actions(limits):
    limits(busy=9)
    join = joined()
    for time in (9, 11, 12, 13):
        join.action("user", ORDER, timestamp=time)
    others_act(join, range(100), 20)
    join.expose("user", "a", timestamp=10)
    assert counted_and_lost(join) == (0, 3)


def test_a_bot_costs_an_exposure_that_is_read_late_nothing(limits):
    join = joined()
    join.action("user", ORDER, timestamp=11)
    others_act(join, ["bot"] * 500, 20)
    join.advance(30)
    join.expose("user", "a", timestamp=10)
    assert counted_and_lost(join) == (1, 0)
    assert join.report().units.waiting == 3 + 20


def test_a_busy_user_who_proves_to_be_a_unit_has_every_action_counted_or_lost(limits):
    join = joined()
    join.expose("cookie", "a", timestamp=0)
    others_act(join, ["user"] * 2000, 20)
    join.advance(30)
    join.link("cookie", "other user", timestamp=30)
    assert counted_and_lost(join) == (23, 1977)


def test_logins_among_many_outsiders_lose_nothing(limits):
    join = joined()
    for time in range(600):
        join.expose(f"cookie {time}", "ab"[time % 2], timestamp=time)
        others_act(join, range(10 * time, 10 * time + 10), time)
        if time >= 200:
            join.link(f"cookie {time - 200}", f"user {time}", timestamp=time)
            join.action(f"user {time}", ORDER, timestamp=time)
    assert counted_and_lost(join) == (400, 0)
    assert "data_loss" not in join.report().decision.blocked_by


def test_past_their_limit_the_traces_stay_few_and_estimate_the_loss(limits):
    limits(traces=2000, prune_every=500)
    estimates = []
    for seed in range(20):
        ids, zeros = rng_for(seed).integers(2**64, size=20_000, dtype="u8"), np.zeros(20_000, int)
        traces, claimed = Traces(1, SavedTraces()), ids[:4000]
        claims = Claims(claimed, zeros[:4000] + 1, zeros[:4000])
        estimates.append(traces.take(ids, zeros, zeros, claims).sum())
        assert len(traces) <= 2000
    # A sample of one in 13 has a standard error of 220 here, and so the mean has one of 50.
    assert np.mean(estimates) == pytest.approx(4000, abs=150)
    assert np.std(estimates) < 400


@seeds(1, long=9)
def test_what_is_lost_depends_on_no_cut_or_restart(seed, limits):
    limits(kept=2, busy=1, traces=6, prune_every=3)
    rng = rng_for(seed)
    calls = linking_calls(rng)
    singly, *others = (outcome(calls, rng.random(len(calls)) < share) for share in (1, 0.03, 0))
    assert others == [singly, singly]
    assert singly[0].traces.arrived > 6


@pytest.mark.parametrize(("ordered_at", "lost"), [(99, 0), (100, 1), (1100, 1), (1101, 0)])
def test_an_action_in_the_window_is_lost_if_its_link_comes_after_that_has_closed(ordered_at, lost):
    join = joined()
    join.expose("cookie", "a", timestamp=100)
    join.expose("a later one", "b", timestamp=500)
    join.action("customer", ORDER, timestamp=ordered_at)
    join.advance(1600)
    join = UnitJoin.from_json(join.to_json())
    join.link("cookie", "customer", timestamp=1700)
    assert counted_and_lost(join) == (0, lost)
