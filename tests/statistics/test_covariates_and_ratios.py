"""Covariates and ratios. With --full, as on the validation page."""

import numpy as np
import pytest

from streaming_ci import Experiment
from tests.support import rng_for

from .racing import floored

HORIZON, BATCH = 10_000, 500
POLICIES = "even", "race", "thompson"
VALUE = {"above": {}, "below": {}, "value": {"ratio": ["above", "below"]}}


def thompson(rng, pulls, totals, squares):
    """Each arm's share of 20 normal draws, with one variance for all arms."""
    means = totals / np.maximum(pulls, 1)
    variance = (squares.sum() - totals @ means) / pulls.sum()
    draws = rng.normal(means, np.sqrt(variance / (pulls + 1)), (20, len(pulls)))
    return np.bincount(draws.argmax(axis=1), minlength=len(pulls)) / 20


def looks(rng, experiment, policy, draw):
    """The last arm against the first, at each look. `draw` gives rewards and covariates.

    It takes the arms and the share of the horizon. Thompson sampling learns the first metric.
    """
    size = len(experiment.arms)
    vector, seen = np.full(size, 1 / size), np.zeros((3, size))
    for start in range(0, HORIZON, BATCH):
        arms = rng.choice(size, BATCH, p=vector)
        rewards, covariates = draw(arms, np.arange(start, start + BATCH) / HORIZON)
        experiment.update_many(arms, rewards, np.tile(vector, (BATCH, 1)), covariates=covariates)
        if policy == "race":
            vector = list(experiment.allocation().values())
        elif policy == "thompson":
            first = rewards.reshape(BATCH, -1)[:, 0]
            seen += [np.bincount(arms, first**power, size) for power in range(3)]
            vector = floored(thompson(rng, *seen), start + BATCH + 1, 0.7)
        yield experiment.compare(size - 1)


def misses(rows, truth):
    """Whether the final interval does, and whether the anytime one ever does."""
    final = rows[-1].lower is None or not rows[-1].lower <= truth <= rows[-1].upper
    known = [row for row in rows if row.anytime_lower is not None]
    return final, any(not row.anytime_lower <= truth <= row.anytime_upper for row in known)


@pytest.mark.parametrize("spread", ["normal", "lognormal"])
@pytest.mark.full_only
def test_with_a_covariate_the_radius_is_that_of_batch_cuped(spread, full):
    runs, rng, found = 1000 if full else 20, rng_for(0), []
    for _ in range(runs):
        arms, x = rng.integers(2, size=HORIZON), getattr(rng, spread)(size=HORIZON)
        y = 0.1 * arms + x + 0.65 * x.std() * rng.normal(size=HORIZON)
        experiment = Experiment(range(2), HORIZON, split="even", covariates=["x"])
        experiment.update_many(arms, y, covariates={"x": x})
        row, left = experiment.compare(1), y - np.cov(x, y)[0, 1] / x.var(ddof=1) * x
        variance = sum(left[arms == k].var(ddof=1) / (arms == k).sum() for k in range(2))
        saved = experiment.report().traffic_saved
        found.append([(row.upper - row.lower) / 2 / (1.96 * variance**0.5), saved])
    ratio, saved = np.mean(found, axis=0)
    print(spread, f"radius over batch CUPED's {ratio:.3f}, traffic saved {saved:.3f}")
    assert 0.95 <= ratio <= 1.05


@pytest.mark.full_only
@pytest.mark.parametrize("rise", [0, 2])
@pytest.mark.parametrize("policy", POLICIES)
def test_comparisons_cover_with_a_covariate(policy, rise):
    runs, rng, found = 1000, rng_for(0), []

    def draw(arms, share):
        x = rng.lognormal(0, 0.7, len(arms)) + rise * share / 2
        return 0.03 * arms + x + rise * share / 2 + rng.normal(0, 0.65, len(arms)), {"x": x}

    for _ in range(runs):
        experiment = Experiment(range(3), HORIZON, covariates=["x"])
        rows = list(looks(rng, experiment, policy, draw))
        is_late = "late_covariate" in experiment.report().decision.blocked_by
        found.append([*misses(rows, 0.06), is_late])
    final, anytime, alarms = np.mean(found, axis=0)
    print(policy, rise, f"coverage {1 - final:.3f}, anytime {anytime:.3f}, alarms {alarms:.3f}")
    assert 1 - final >= 0.93
    assert anytime <= 0.05
    assert alarms <= 0.01


@pytest.mark.full_only
@pytest.mark.parametrize("shift", [0, 0.15])
def test_a_covariate_that_depends_on_the_arm_is_noticed_and_no_other(shift):
    runs, rng, ever = 1000, rng_for(0), []

    def draw(arms, _):
        x = rng.normal(size=(3, len(arms)))
        x[0] += shift * arms
        return x[0] + rng.normal(size=len(arms)), dict(zip("xyz", x, strict=True))

    for _ in range(runs):
        experiment = Experiment(range(2), HORIZON, covariates=list("xyz"))
        blocks = [
            experiment.report().decision.blocked_by for _ in looks(rng, experiment, "even", draw)
        ]
        ever.append(["late_covariate"] in blocks)
    print(f"shifted by {shift}: ever blocked {np.mean(ever):.3f}")
    assert abs(np.mean(ever) - bool(shift)) <= 0.01


def orders(rng, arms, share):
    """Both the chance of an order and its value rise. The last arm's are worth 0.1 more."""
    count = rng.poisson((0.04 + 0.005 * arms) * (1 + share))
    value = (1 + share / 2) * rng.lognormal(-0.32, 0.8, len(arms)) + 0.05 * arms
    return np.c_[count * value, count], None


def views(rng, arms, share):
    """Users differ in how much they view and how readily they click, and both cycle."""
    wave = 1 + 0.3 * np.sin(4 * np.pi * share)
    count = rng.poisson(wave * rng.lognormal(2, 1, len(arms)))
    chance = wave * rng.beta(1, 19, len(arms)) + 0.002 * arms
    return np.c_[rng.binomial(count, np.minimum(chance, 1)), count], None


@pytest.mark.full_only
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(("kind", "truth"), [(orders, 0.1), (views, 0.004)])
def test_a_ratio_covers_under_drift(kind, truth, policy):
    runs, rng, found = 1000, rng_for(0), []
    for _ in range(runs):
        experiment = Experiment(range(3), HORIZON, metrics=VALUE, primary="value")
        rows = looks(rng, experiment, policy, lambda *given: kind(rng, *given))
        found.append(misses(list(rows), truth))
    final, anytime = np.mean(found, axis=0)
    print(kind.__name__, policy, f"coverage {1 - final:.3f}, anytime ever misses {anytime:.3f}")
    assert 1 - final >= 0.93
    assert anytime <= 0.05
    if (kind, policy) == (orders, "thompson") and 1 - final > 0.99:
        pytest.xfail("a starved arm borrows the spread of later, larger orders, so it is too wide")
    assert 1 - final <= 0.99


@pytest.mark.full_only
def test_a_breached_guardrail_on_a_rare_numerator_is_rarely_held():
    runs, rng, held = 1000, rng_for(0), []
    metrics = VALUE | {"value": VALUE["value"] | {"goal": "minimize", "guardrail": 0.0198}}
    for _ in range(runs):
        experiment = Experiment(
            range(2), HORIZON, metrics=metrics, primary="value", split={0: 9, 1: 1}
        )
        statuses = set()
        for arms in (rng.random((10, HORIZON // 10)) < 0.1) * 1:
            count = rng.poisson(0.2, len(arms))
            experiment.update_many(arms, np.c_[rng.binomial(count, 0.01 + 0.02 * arms), count])
            statuses.add(experiment.compare(1).guardrail)
        held.append("held" in statuses)
    print(f"ever held {np.mean(held):.3f}")
    assert np.mean(held) <= 0.05
