"""Ratio metrics."""

import numpy as np
import pytest

from streaming_ci import Experiment, InvalidDesign, InvalidEvent, UnitJoin, two_point_rate
from streaming_ci.river import FlooredPolicy
from tests.support import assert_close, random_log, rng_for

METRICS = {"value": {"ratio": ["revenue", "orders"]}, "revenue": {}, "orders": {}}


def made(size, horizon, primary="value", value=None, **settings):
    metrics = METRICS | {"value": METRICS["value"] | (value or {})}
    return Experiment(range(size), horizon, metrics=metrics, primary=primary, **settings)


def orders(rng, arms, step=0.0):
    count = rng.poisson(0.5, len(arms))
    return np.c_[count * (rng.lognormal(3, 0.3, len(arms)) + step * arms), count]


@pytest.mark.parametrize("primary", METRICS)
def test_a_comparison_follows_the_formulas(primary):
    arms, _, vectors = random_log(rng_for(0), 400, 2)
    rewards, left, terms = orders(rng_for(1), arms), 1.0, []
    for step, (arm, (a, b)) in enumerate(zip(arms, vectors, strict=True)):
        if len(set(arms[:step])) == 2:
            rate = two_point_rate(step + 1, 400, 4 * a * b)
            h, left = (a * b * rate * left) ** 0.5, left * (1 - rate)
            means = np.array([rewards[:step][arms[:step] == k].mean(axis=0) for k in (0, 1)])
            carried = h * (np.arange(2) == arm)[:, None] / vectors[step, arm]
            terms.append((h, h * means, carried * (rewards[step] - means)))
    total, plug_ins, residuals = (np.array(each) for each in zip(*terms, strict=True))
    levels = (plug_ins + residuals).sum(axis=0) / total.sum()
    ratios = levels[:, 0] / levels[:, 1]
    errors = (residuals[..., 0] - ratios * residuals[..., 1]) / total.sum() / levels[:, 1]
    experiment = made(2, 400, primary)
    experiment.update_many(arms, rewards, vectors)
    row = experiment.compare(1, metric="value")
    wanted = ratios[1] - ratios[0], np.linalg.norm(errors), ratios[1] / ratios[0] - 1
    assert (row.estimate, row.stderr, row.lift) == pytest.approx(wanted, rel=1e-9)
    assert row.anytime_lower < row.lower <= row.estimate - 1.96 * row.stderr
    plain = rewards[arms == 0].sum(axis=0)
    assert experiment.report().metrics[0].arms[0].sample_mean == pytest.approx(plain[0] / plain[1])


def test_with_no_denominator_it_has_no_value_and_says_so():
    experiment = made(2, 100, split="even")
    experiment.update_many([0, 1] * 30, [[0, 0], [9, 1], [0, 0], [7, 1]] * 15)
    report = experiment.report()
    assert [row.sample_mean for row in report.arms] == [None, 8]
    assert report.arms[0].estimate is report.comparisons[0].estimate is None
    assert ("no_denominator", "0") in [(each.code, each.arm) for each in report.warnings]
    assert "approximate anytime interval; no denominator yet for '0'" in " ".join(
        str(report).split()
    )


def test_one_price_for_all_gives_no_verdict_out_of_rounding():
    arms, experiment = rng_for(0).integers(2, size=5000), made(2, 5000, split="even")
    count = rng_for(1).poisson(1 + arms)
    experiment.update_many(arms, np.c_[9.99 * count, count])
    assert experiment.compare(1).estimate == pytest.approx(0, abs=1e-9)
    assert experiment.compare(1).lower is experiment.report().decision.winner is None


def test_a_race_on_a_ratio_names_the_winner_and_says_that_it_is_approximate():
    policy, rng = FlooredPolicy.racing(made(3, 5000), seed=1), rng_for(0)
    for _ in range(2000):
        pull = policy.pull()
        policy.reward(pull.id, orders(rng, np.array([pull.arm]), 4)[0])
    report = policy.report()
    assert (report.decision.winner, report.anytime_method) == ("2", "asymptotic_normal_mixture")
    assert "approximate anytime" in str(report) and "reward_bounds" not in str(report)


@pytest.mark.parametrize(("step", "status"), [(-5, "breached"), (0, "held")])
def test_a_ratio_is_a_guardrail(step, status):
    arms = rng_for(0).integers(2, size=6000)
    experiment = made(2, 9000, "orders", {"guardrail": 2}, split="even")
    experiment.update_many(arms, orders(rng_for(1), arms, step))
    assert experiment.compare(1, metric="value").guardrail == status


def test_an_arm_is_added_and_the_baseline_need_not_be_first():
    arms, _, vectors = random_log(rng_for(0), 600)
    arms[:300], vectors[:300] = arms[:300] % 2, (0.5, 0.5, 0)
    rewards, grown, whole = orders(rng_for(1), arms), made(2, 600), made(3, 600, baseline=2)
    grown.update_many(arms[:300], rewards[:300], vectors[:300, :2])
    grown.add_arm(2)
    grown.update_many(arms[300:], rewards[300:], vectors[300:])
    whole.update_many(arms, rewards, vectors)
    for pair in ((1, 0), (0, 2)):
        own, other = grown.compare(*pair), whole.compare(*pair)
        assert_close([own.lower, own.anytime_upper], [other.lower, other.anytime_upper])


@pytest.mark.parametrize(
    ("value", "settings", "message"),
    [
        ({"ratio": ["revenue"]}, {}, "must name two metrics"),
        ({"ratio": ["revenue", "value"]}, {}, "each part of its ratio"),
        ({"cap": 5}, {}, "takes only goal and guardrail"),
        ({}, {"reward_bounds": (0, 1)}, "takes only goal and guardrail"),
        ({}, {"contextual": True}, "needs the default method"),
        ({}, {"segments": True}, "so it is no ratio"),
    ],
)
def test_a_bad_ratio_is_refused(value, settings, message):
    with pytest.raises(InvalidDesign, match=message):
        made(2, 9, value=value, **settings)


def test_a_ratio_takes_no_value():
    with pytest.raises(InvalidEvent, match="'value' is a ratio"):
        made(2, 9).update(0, dict.fromkeys(METRICS, 1), [0.5, 0.5])


def test_a_history_of_one_part_does_not_widen_the_ratio():
    def report(**more):
        metrics = {"views": {"value": "views"}, "clicks": {"value": "clicks", **more}}
        metrics["rate"] = {"ratio": ["clicks", "views"]}
        experiment = Experiment(range(2), 1500, metrics=metrics, primary="rate", split="even")
        join, rng = UnitJoin(experiment, reward_window=5), rng_for(0)
        for user, views in enumerate(rng.poisson(rng.lognormal(3, 1, (1500, 1)), (1500, 2))):
            before, after = ({"views": n, "clicks": rng.binomial(n, 0.3)} for n in views.tolist())
            join.action(user, before, timestamp=2 * user)
            join.expose(user, rng.integers(2), timestamp=2 * user + 1)
            join.action(user, after, timestamp=2 * user + 1)
        return join.report()

    plain, adjusted = report(), report(history="1d")
    assert adjusted.metrics[1].traffic_saved > 0.5
    assert adjusted.comparisons[0].stderr < 1.05 * plain.comparisons[0].stderr
    assert all(row.lower < 0.3 < row.upper for row in adjusted.arms)


def test_a_winner_says_that_its_guardrail_is_approximate():
    arms = rng_for(0).integers(2, size=6000)
    experiment = made(2, 9000, "orders", {"guardrail": 4}, split="even", reward_bounds=(0, 20))
    experiment.update_many(arms, orders(rng_for(1), arms) * (1 + arms[:, None]))
    assert "guardrail on value rests on an approximate" in " ".join(
        str(experiment.report()).split()
    )
