"""Returning users, guardrails and retired arms. With --full, as on the validation page."""

import numpy as np
import pytest

from streaming_ci import Experiment, UnitJoin
from streaming_ci.simulation import Bandit
from tests.support import rng_for


def runs_of(bandit, horizon, runs):
    """Each run's arms, rewards and propensities."""
    for start in range(0, runs, 100):
        pieces = bandit.simulate(horizon, runs=min(runs - start, 100), seed=start)
        yield from zip(
            *(np.concatenate(each, axis=1) for each in zip(*pieces, strict=True)), strict=True
        )


def has_a_verdict(report):
    return any(row.verdict != "undecided" for row in report.comparisons)


@pytest.mark.full_only
def test_returning_users_with_equal_arms_rarely_get_a_verdict():
    """Keen users both come back and buy more, so their visits are far from independent."""
    runs, users, rng, found = 1000, 2000, rng_for(0), []
    bandit = Bandit([0.2] * 3, rewards="bernoulli", floor_decay=0.3, batch=50)
    for arms, keen, vectors in runs_of(bandit, users, runs):
        user = np.repeat(np.arange(users), rng.geometric(np.where(keen, 0.15, 0.8)))
        is_first = np.diff(user, prepend=-1) > 0
        times = user + ~is_first * rng.uniform(0, 300, len(user))
        order = np.argsort(times, kind="stable")
        user, times = user[order], times[order]
        bought = rng.random(len(user)) < np.where(keen[user], 0.6, 0.05)
        join = UnitJoin(Experiment(range(3), users, floor_decay=0.3), reward_window=200)
        for who, time, buys in zip(user.tolist(), times.tolist(), bought, strict=True):
            join.expose(who, arms[who], vectors[who], timestamp=time)
            if buys:
                join.action(who, {"reward": 1}, timestamp=time)
        join.advance()
        by_visit = Experiment(range(3), len(user), floor_decay=0.3)
        by_visit.update_many(arms[user], bought, vectors[user])
        found.append([has_a_verdict(join.report()), has_a_verdict(by_visit.report())])
    by_unit, by_visit = np.mean(found, axis=0)
    print(f"verdicts by unit {by_unit:.3f}, by visit {by_visit:.3f}")
    assert by_unit <= 0.07 < by_visit


@pytest.mark.full_only
@pytest.mark.parametrize(("rate", "guardrail"), [(0.002, 0.002), (0.02, 0.005), (0.3, 0.02)])
@pytest.mark.parametrize("means", [(0.1, 0.1), (0.1, 0.13), (0.13, 0.1)], ids=str)
def test_a_guardrail_that_is_just_breached_is_rarely_called_held(rate, guardrail, means):
    runs, horizon, looks, rng, held = 2000, 20_000, 10, rng_for(0), []
    harm = {"aggregate": "any", "goal": "minimize", "guardrail": guardrail}
    bandit = Bandit(means, rewards="bernoulli", floor_decay=0.3, batch=200)
    for arms, clicks, vectors in runs_of(bandit, horizon, runs):
        experiment = Experiment(
            range(2), horizon, floor_decay=0.3, metrics={"click": {}, "harm": harm}, primary="click"
        )
        harmed = rng.random(horizon) < rate + 1.01 * guardrail * arms
        statuses = set()
        for part in np.split(np.arange(horizon), looks):
            experiment.update_many(arms[part], np.c_[clicks, harmed][part], vectors[part])
            statuses.add(experiment.compare(1, metric="harm").guardrail)
        held.append("held" in statuses)
    print(rate, means, f"ever held {np.mean(held):.4f}")
    assert np.mean(held) <= 0.05


@pytest.mark.full_only
def test_an_arm_that_is_retired_for_its_results_rarely_gets_a_false_verdict():
    runs, rng, found = 2000, rng_for(0), []
    for _ in range(runs):
        experiment = Experiment(range(3), 6000, floor_decay=0, reward_bounds=(0, 1))
        in_play = 3
        while not experiment.done:
            vectors = {arm: np.full(200, 1 / in_play) for arm in range(in_play)}
            experiment.update_many(rng.integers(0, in_play, 200), rng.random(200) < 0.2, vectors)
            if (experiment.compare(2).upper or 0) < 0:
                in_play = 2
        last = experiment.compare(2)
        found.append([last.upper < 0, last.verdict == "behind", last.anytime_upper < 0])
    final, verdict, anytime = np.mean(found, axis=0)
    print(f"below 0: final {final:.3f}, anytime {anytime:.3f}; called behind {verdict:.3f}")
    assert max(verdict, anytime) <= 0.025 < final
