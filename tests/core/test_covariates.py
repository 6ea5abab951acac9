"""Covariates: the plug-in, odd columns, and bad input."""

import json
import math

import numpy as np
import pandas as pd
import polars as pl
import pytest

from streaming_ci import Experiment, InvalidDesign, InvalidEvent, RewardJoin
from streaming_ci._accumulator.adjustment import next_refit
from streaming_ci.river import FlooredPolicy
from tests.support import assert_close, random_log, rng_for, seeds

EVEN = [0.5, 0.5]


def log(length=8000, seed=0):
    rng = rng_for(seed)
    arms, x = rng.integers(2, size=length), rng.normal(30, 10, length)
    return arms, 0.5 * arms + x + rng.normal(0, 5, length), x


def analysed(arms, rewards, estimator=None, **covariates):
    settings = {"split": "even", "estimator": estimator, "covariates": list(covariates)}
    experiment = Experiment(range(2), len(arms), **settings)
    experiment.update_many(arms, rewards, covariates=covariates)
    return experiment.report()


def radius(report):
    return (report.comparisons[0].upper - report.comparisons[0].lower) / 2


def codes(report):
    return [each.code for each in report.warnings]


def test_the_plug_in_is_the_least_squares_one_from_earlier_steps():
    arms, rewards, vectors = random_log(rng_for(0), 600, concentration=9)
    x = rng_for(1).uniform(1, 2, 600)
    rewards, slope, centre, predictions = rewards + 3 * x, 0, 0, np.zeros((600, 3))
    x[:32] = x[40::7] = np.nan  # no value is used before the first refit has seen some
    x[4:32] = 1.5
    used = np.where(np.arange(600) < 32, np.nan, x)
    for step in range(1, 600):
        if step == next_refit(step - 1) and step > 32:
            centre = np.nanmean(used[:step])
            z = np.nan_to_num(used[:step] - centre)
            within = z - pd.Series(z).groupby(arms[:step]).transform("mean")
            slope = within @ rewards[:step] / (within @ within + z @ z / step)
        shift = slope * np.nan_to_num(used[: step + 1] - centre)
        means = pd.Series(rewards[:step] - shift[:step]).groupby(arms[:step]).mean()
        predictions[step] = means.reindex(range(3), fill_value=0) + shift[step]
    adjusted, wanted = Experiment(range(3), 600, covariates=["x"]), Experiment(range(3), 600)
    adjusted.update_many(arms, rewards, vectors, covariates={"x": x})
    wanted.update_many(arms, rewards, vectors, predictions=predictions)
    for read in (Experiment.compare, Experiment.estimate, Experiment.contrast):
        own, other = read(adjusted, 2), read(wanted, 2)
        assert (own.estimate, own.stderr) == pytest.approx((other.estimate, other.stderr), 1e-9)


@seeds(3)
def test_neither_cuts_nor_restarts_change_the_report(seed):
    rng = rng_for(seed)
    arms, noise, vectors = random_log(rng, 700)
    x = np.where(rng.random((2, 700)) < 0.2, np.nan, rng.lognormal(size=(2, 700)))
    rewards = np.c_[np.nan_to_num(x[0]) + noise**2, rng.poisson(2, 700)]
    metrics = {"y": {"cap": 6}, "n": {}, "r": {"ratio": ["y", "n"]}}
    whole, cut = (
        Experiment(range(3), 700, covariates=["u", "v"], metrics=metrics, primary="y") for _ in "ab"
    )
    whole.update_many(arms, rewards, vectors, covariates=pd.DataFrame({"u": x[0], "v": x[1]}))
    for at in range(700):
        cut.update(arms[at], rewards[at], vectors[at], covariates={"u": x[0, at], "v": x[1, at]})
        cut = Experiment.from_json(cut.to_json()) if rng.random() < 0.03 else cut
    assert_close(cut.report().to_dict(), whole.report().to_dict())
    assert whole.report().traffic_saved > 0.1 > whole.report().metrics[1].traffic_saved


def spoilt(x, where, value):
    x = x.copy()
    x[where] = value
    return x


@pytest.mark.parametrize(
    "columns",
    [
        lambda x: {"x": x, "constant": np.full(len(x), 7.1)},
        lambda x: {"x": x, "copy": x, "scaled": 1e6 - 3 * x},
        lambda x: {"x": x + 1e9},
        lambda x: {"x": x * 1e-7},
        lambda x: {"x": x, "absent": np.full(len(x), np.nan)},
        lambda x: {"x": x} | {str(each): rng_for(each + 5).random(len(x)) for each in range(7)},
    ],
)
@pytest.mark.parametrize("estimator", [None, "aipw"])
def test_an_odd_covariate_costs_little(columns, estimator):
    arms, rewards, x = log()
    clean, odd = analysed(arms, rewards, x=x), analysed(arms, rewards, estimator, **columns(x))
    assert radius(odd) < 1.05 * radius(clean) < 0.5 * radius(analysed(arms, rewards))
    assert odd.comparisons[0].lower < 0.5 < odd.comparisons[0].upper
    assert not odd.decision.blocked_by


@pytest.mark.parametrize(
    ("where", "value"), [([0, 1, 9, 20, 33, 40, 4000, 7999], 1e12), (slice(0, None, 200), -99_999)]
)
def test_a_few_wild_values_cost_the_adaptive_sums_little(where, value):
    arms, rewards, x = log()
    odd = analysed(arms, rewards, "aipw", x=spoilt(x, where, value))
    assert radius(odd) < 1.05 * radius(analysed(arms, rewards, x=x))
    assert odd.comparisons[0].lower < 0.5 < odd.comparisons[0].upper
    assert not odd.decision.blocked_by


@pytest.mark.parametrize("value", [np.nan, 1e12, 900])
@pytest.mark.parametrize("share", [0.001, 0.02, 0.9])
def test_no_share_of_bad_values_makes_it_wider_than_without(value, share):
    arms, rewards, x = log()
    odd = analysed(arms, rewards, x=spoilt(x, rng_for(1).random(len(x)) < share, value))
    assert radius(odd) < 1.02 * radius(analysed(arms, rewards))


def test_the_report_says_what_was_saved_and_what_was_of_no_use():
    arms, rewards, x = log()
    report, plain = analysed(arms, rewards, x=x, typo=[None] * len(x)), analysed(arms, rewards)
    assert report.traffic_saved == pytest.approx(1 - (radius(report) / radius(plain)) ** 2, 0.02)
    assert f"what was known before: {report.traffic_saved:.0%}." in str(report)
    assert codes(report) == ["unused_covariate"] and "'typo'" in report.warnings[0].message
    assert plain.traffic_saved is None and "Traffic" not in str(plain)


def test_a_covariate_that_depends_on_the_arm_blocks_the_winner():
    arms, rewards, x = log()
    report = analysed(arms, rewards, early=x**2, late=x + 3 * arms)
    assert (report.decision.blocked_by, report.decision.winner) == (["late_covariate"], None)
    assert [each.message[:16] for each in report.warnings] == ["Covariate 'late'"]


@pytest.mark.parametrize("only_chosen", [False, True])
def test_a_policy_may_go_by_the_covariate(only_chosen):
    _, rewards, x = log()
    chance = np.where(x > 30, 0.8, 0.2)
    arms = (rng_for(1).random(len(x)) < chance) * 1
    logged = np.where(arms, chance, 1 - chance) if only_chosen else np.c_[1 - chance, chance]
    experiment = Experiment(range(2), len(x), contextual=True, covariates=["x"], segments=True)
    experiment.update_many(arms, rewards, logged, covariates={"x": x}, segments=arms * 0)
    report = experiment.report()
    assert codes(report) == ["untested_covariates"] * only_chosen
    assert report.comparisons[0].lower < 0 < report.comparisons[0].upper < 0.7


def test_an_arm_is_added_while_assignments_wait():
    arms, rewards, x = log(400)
    grown, whole = (
        RewardJoin(
            Experiment(range(size), 900, covariates=["x"]), reward_window=9, default_reward=0
        )
        for size in (2, 3)
    )
    for join in (grown, whole):
        for at in range(400):
            if at == 200 and join is grown:
                join.experiment.add_arm(2)
            arm, vector = (arms[at], {0: 0.5, 1: 0.5}) if at < 200 else (at % 3, [1 / 3] * 3)
            join.assign(at, arm, vector, covariates={"x": x[at]}, timestamp=at)
            join.reward(max(at - 3, 0), rewards[max(at - 3, 0)], timestamp=at)
    assert_close(grown.report().to_dict()["comparisons"], whole.report().to_dict()["comparisons"])


def test_a_race_takes_covariates():
    experiment, rng = Experiment(["a", "c"], 3000, covariates=["x"]), rng_for(0)
    policy = FlooredPolicy.racing(experiment, seed=1)
    for x in rng.normal(size=3000):
        pull = policy.pull(covariates={"x": x})
        policy.reward(pull.id, 5 * x + rng.normal() + 0.5 * (pull.arm == "c"))
    assert policy.report().decision.winner == "c"


@pytest.mark.parametrize(
    "column",
    [
        [1.0, None, 3],
        pd.array([1, None, 3]),
        pl.Series([1, None, 3]),
        np.ma.masked_equal([1, 9, 3], 9),
    ],
    ids=lambda column: type(column).__name__,
)
def test_each_way_to_leave_a_value_out_is_the_same(column):
    many, single = (Experiment(range(2), 9, split="even", covariates=["x"]) for _ in "ab")
    many.update_many([0, 1, 0], [1, 2, 3], covariates={"x": column})
    for arm, reward, given in ((0, 1, {"x": True}), (1, 2, {}), (0, 3, {"x": 3})):
        single.update(arm, reward, covariates=given)
    assert_close(json.loads(many.to_json()), json.loads(single.to_json()))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": "high"}, "covariate 'x' must be a number, not 'high'"),
        ({"x": math.inf}, "covariate 'x' is infinite"),
        ({"x": np.timedelta64(1, "D")}, "covariate 'x' must be a number"),
        ({"y": 1}, "unknown covariate 'y'"),
    ],
)
def test_a_bad_covariate_is_refused_and_changes_nothing(given, message):
    experiment = Experiment(range(2), 9, covariates=["x"], segments=True)
    before = experiment.to_json()
    with pytest.raises(InvalidEvent, match=message):
        experiment.update(0, 1, EVEN, covariates=given, segment="new")
    columns = {name: [1, value] for name, value in given.items()}
    with pytest.raises(InvalidEvent, match=message):
        experiment.update_many([0, 1], [1, 1], [EVEN] * 2, covariates=columns, segments=[1, 2])
    assert experiment.to_json() == before


def test_what_does_not_go_with_covariates_is_refused():
    with pytest.raises(InvalidEvent, match="has no covariates; name them"):
        Experiment(range(2), 9).update(0, 1, EVEN, covariates={"x": 1})
    with pytest.raises(InvalidEvent, match="give your forecast as a covariate"):
        Experiment(range(2), 9, covariates=["x"]).update(0, 1, EVEN, predictions=[0, 0])
    with pytest.raises(InvalidDesign, match="up to 8 different names"):
        Experiment(range(2), 9, covariates=list("abcdefghi"))
    with pytest.raises(InvalidDesign, match="need the default estimator"):
        Experiment(range(2), 9, covariates=["x"], estimator="ipw")
