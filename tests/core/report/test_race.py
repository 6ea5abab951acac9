"""The next allocation, the corrections that came with it, and what the report says of them."""

import math
import pickle

import numpy as np
import pytest

from streaming_ci import Experiment, InvalidDesign, UnitJoin
from tests.support import rng_for, seeds

from .test_decision import run

GUARDED = {"sales": {}, "harm": {"goal": "minimize", "guardrail": 0.2}}


def by_the_formula(means, length, goal="maximize", tolerance=0.0):
    """From the public anytime intervals of an experiment at the corrected level."""
    size, sign = len(means), 1 if goal == "maximize" else -1
    leader = run(means, length, 50_000, goal=goal).report().decision.leader
    corrected = run(means, length, 50_000, level=1 - 0.05 / (size - 1))

    def in_radii(arm, rival, margin=0.0):
        found = corrected.compare(arm, rival)
        low, high = found.anytime_lower, found.anytime_upper
        return (sign * (low + high) / 2 + margin) / ((high - low) / 2)

    weights = {}
    for rival in set(corrected.arms) - {leader}:
        others = [in_radii(arm, rival) for arm in corrected.arms if arm != rival]
        u = max(0, *others, in_radii(leader, rival, tolerance))
        weights[rival] = math.exp(-2 * u * u) if u <= 1 else 0
    weights[leader] = math.hypot(*weights.values()) or 1
    floor, total = (length + 1) ** -0.7 / size, sum(weights.values())
    return {arm: floor + (1 - size * floor) * weights[arm] / total for arm in corrected.arms}


def floor_of(experiment):
    return (experiment.step + 1) ** -0.7 / len(experiment.arms)


def guarded(sales, harm, length=8000):
    rng, size = rng_for(0), len(sales)
    experiment = Experiment(list("abcd"[:size]), 10**5, metrics=GUARDED, primary="sales")
    arms = rng.integers(size, size=length)
    rewards = {"sales": rng.normal(np.take(sales, arms)), "harm": rng.normal(np.take(harm, arms))}
    experiment.update_many(np.take(experiment.arms, arms), rewards, [[1 / size] * size] * length)
    return experiment


@seeds(12)
def test_the_allocation_follows_its_formula(seed):
    rng = rng_for(seed)
    means, length = rng.normal(0, 0.15, rng.integers(2, 7)), int(rng.integers(500, 6000))
    settings = {"goal": ("maximize", "minimize")[seed % 2], "tolerance": 0.05 * (seed % 3)}
    experiment = run(means, length, 50_000, **settings)
    assert experiment.allocation() == pytest.approx(by_the_formula(means, length, **settings))
    assert experiment.report().allocation == experiment.allocation()
    assert list(experiment.allocation()) == list(experiment.arms)


def test_it_is_even_without_a_leader_while_blocked_and_with_a_floor_that_leaves_nothing():
    assert Experiment([1, 2], 9).allocation() == {1: 0.5, 2: 0.5}
    assert Experiment([1, 2], 9).report().allocation == {"1": 0.5, "2": 0.5}
    for settings in ({"logged": [0.3, 0.7]}, {"floor_decay": 0}):
        assert run([0, 1], horizon=9000, **settings).allocation() == {"arm0": 0.5, "arm1": 0.5}


def test_an_experiment_with_no_decision_has_no_allocation():
    experiment = run([0, 1], estimator="ipw")
    assert experiment.report().allocation is None
    with pytest.raises(InvalidDesign, match="the race needs comparisons"):
        experiment.allocation()


def test_an_added_arm_shares_the_traffic_with_the_leader():
    experiment = run([0, 1], horizon=9000)
    experiment.add_arm("new")
    old, leader, new = experiment.allocation().values()
    assert old == pytest.approx(floor_of(experiment))
    assert leader == pytest.approx(new)


def test_past_sixteen_arms_the_baseline_runs_with_the_leader_until_it_has_won():
    shares = run([0] * 18 + [1, 1], 40_000, 10**5).allocation()
    assert shares["arm0"] == pytest.approx(max(shares["arm18"], shares["arm19"]))
    assert shares["arm0"] + shares["arm18"] + shares["arm19"] > 0.999
    assert run([0] * 18 + [1, 2], 40_000, 10**5).allocation()["arm19"] > 0.999


def test_an_arm_that_breached_a_guardrail_gets_the_floor_and_puts_no_other_out():
    experiment = guarded([0, 0.5, 0.5, 2], [0, -0.5, -0.5, 1])
    report = experiment.report()
    assert (report.decision.contenders, report.decision.max_loss < 0.2) == (["b", "c"], True)
    assert report.allocation == experiment.allocation()
    assert [report.allocation[arm] for arm in "ad"] == pytest.approx([floor_of(experiment)] * 2)
    assert guarded([0, 0.5, 2], [0, -0.5, 1]).report().decision.winner == "b"


def test_the_baseline_stays_in_the_race_while_the_leaders_guardrail_is_unknown():
    experiment = guarded([0, 0, 1], [0, 0, 0.2])
    assert (experiment.report().decision.contenders, experiment.report().decision.winner) == (
        ["c"],
        None,
    )
    assert list(experiment.allocation().values()) == pytest.approx([0.5, 0, 0.5], abs=0.001)


def test_units_race_to_the_right_winner():
    metrics = {"bought": {"when": {"event": "buy"}, "aggregate": "any"}}
    join = UnitJoin(Experiment(list("abc"), 20_000, metrics=metrics), reward_window=100)
    rng, rates, user = rng_for(0), {"a": 0.2, "b": 0.1, "c": 0.3}, 0
    while (report := join.report()).decision.winner is None:
        for arm in rng.choice(list(rates), 100, p=list(report.allocation.values())).tolist():
            join.expose(user := user + 1, arm, report.allocation, timestamp=user)
            if rng.random() < rates[arm]:
                join.action(user, {"event": "buy"}, timestamp=user)
    assert (report.decision.winner, report.status) == ("c", "interim")
    assert report.arms[1].pulls < report.arms[0].pulls / 2


def test_an_arm_that_was_proved_behind_stays_out_at_the_horizon():
    """Its final interval is the wider, as that saves most of its weight for the later steps."""
    rng, came_back = rng_for(0), 0
    for _ in range(10):
        experiment = Experiment(range(2), 20_000, reward_bounds=(0, 1))
        while not experiment.done:
            vector = list(experiment.allocation().values())
            arms = rng.choice(2, 500, p=vector)
            experiment.update_many(arms, rng.random(500) < 0.1 + 0.05 * arms, [vector] * 500)
        last = experiment.compare(1)
        assert (last.verdict == "ahead") == (last.anytime_lower > 0 or last.lower > 0)
        came_back += last.lower < 0 < last.anytime_lower
    assert came_back


def test_a_difference_that_reversed_has_no_winner():
    rng, late = rng_for(0), np.arange(40_000) >= 20_000
    shares = np.where(late, 0.01, 0.5)
    arms, experiment = (rng.random(40_000) < shares) * 1, Experiment(range(2), 40_000)
    rewards = rng.normal(arms * np.where(late, -3, 0.3))
    experiment.update_many(arms, rewards, np.c_[1 - shares, shares])
    report = experiment.report()
    assert report.comparisons[0].upper < 0 < report.comparisons[0].anytime_lower
    assert (report.comparisons[0].verdict, report.decision.winner) == ("ahead", None)
    assert report.decision.blocked_by == ["difference_reversed", "effect_fading"]


def test_a_contextual_race_keeps_half_its_traffic_even():
    shares = run([0, 0, 1], horizon=9000, contextual=True).allocation()
    assert list(shares.values()) == pytest.approx([1 / 6, 1 / 6, 2 / 3], abs=0.002)


def test_a_breached_arm_stays_at_the_floor_while_the_result_is_blocked():
    experiment = guarded([0, 0, 1], [0, 0, 2])
    experiment.update_many(
        ["a"] * 999, {"sales": [0] * 999, "harm": [0] * 999}, [[1 / 3] * 3] * 999
    )
    assert "propensity_mismatch" in experiment.report().decision.blocked_by
    assert list(experiment.allocation().values()) == pytest.approx([0.5, 0.5, 0], abs=0.001)


def test_max_loss_leaves_out_an_arm_that_another_has_beaten():
    """Arm 2 met only arm 1, so nothing bounds it against the leader."""
    rng, experiment = rng_for(0), Experiment(range(3), 10**5, tolerance=0.5)
    for pair, means in (([1, 2], [0, 1, -1]), ([0, 1], [1.05, 1, 0])):
        arms, vector = rng.choice(pair, 3000), np.isin(range(3), pair) / 2
        experiment.update_many(arms, rng.normal(np.take(means, arms)), [vector] * 3000)
    decision = experiment.report().decision
    assert (decision.contenders, decision.leader, decision.winner) == (["0", "1"], "0", "0")
    assert 0 < decision.max_loss < 0.2


def test_a_starved_contender_gets_a_hint_that_blocks_nothing():
    def report(share, gap, horizon=40_000):
        rng, experiment = rng_for(0), Experiment(["a", "b"], horizon)
        shares = np.where(np.arange(20_000) < 100, 0.5, share)
        arms, vectors = (rng.random(20_000) < shares) * 1, np.c_[1 - shares, shares]
        experiment.update_many(np.take(["a", "b"], arms), rng.normal(gap * arms), vectors)
        return experiment.report()

    starved = report(0.005, -0.05)
    assert [(each.code, each.arm) for each in starved.warnings] == [("starved_contender", "b")]
    assert starved.decision.blocked_by == []
    assert "unlikely to end with a winner" in " ".join(str(starved).split())
    assert report(0.5, 0).warnings == report(0.005, -2).warnings == []
    assert run([0] * 15 + [1], 20_000, 40_000).report().warnings == []


@pytest.mark.parametrize(
    ("size", "errors", "horizon", "cause"),
    [
        (2, 2.4, 60_000, "the interim interval excludes zero, but here only the anytime one has"),
        (8, 2.4, 8000, "the final interval excludes zero, but not once corrected for 7"),
        (8, 3.4, 60_000, "the anytime interval excludes zero, but not once corrected for 7"),
    ],
)
def test_an_interval_that_excludes_zero_without_a_verdict_is_explained(
    size, errors, horizon, cause
):
    def text(errors):
        """Rewards are ±1 in turn, and the second arm's are higher by so many standard errors."""
        steps, experiment = np.arange(1000 * size), Experiment(range(size), horizon)
        rewards = (-1.0) ** (steps // size) + (steps % size == 1) * errors * (2 / 1000) ** 0.5
        experiment.update_many(steps % size, rewards, [[1 / size] * size] * len(steps))
        return " ".join(str(experiment.report()).split())

    assert f"No verdict for 1: {cause}" in text(errors)
    assert "No verdict" not in text(1) + text(6)


def test_a_report_keeps_its_allocation_in_a_pickle_and_prints_it():
    report = run([0, 1], horizon=9000).report()
    assert pickle.loads(pickle.dumps(report)).allocation == report.allocation
    assert "Next allocation of the race: arm0 0.1%, arm1 99.9%" in str(report)
