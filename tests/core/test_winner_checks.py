"""The checks that a winner rests on: the split, the order, a fading lead and the covariates."""

import numpy as np
import pytest

from streaming_ci import Experiment
from tests.support import assert_close, rng_for


def fed(arms, rewards, vectors=None, *, horizon=None, batch=None, x=None, **settings):
    """The experiment after those events, saved and opened again after each batch."""
    if vectors is None:
        settings.setdefault("split", "even")
    covariates = [] if x is None else ["x"]
    experiment = Experiment(range(2), horizon or len(arms), covariates=covariates, **settings)
    for start in range(0, len(arms), batch or len(arms)):
        part = slice(start, start + (batch or len(arms)))
        context = {} if x is None else {"covariates": {"x": x[part]}}
        logged = None if vectors is None else vectors[part]
        experiment.update_many(arms[part], rewards[part], logged, **context)
        experiment = Experiment.from_json(experiment.to_json())
    return experiment


def message(report, code):
    return next(each.message for each in report.warnings if each.code == code)


def test_a_wrong_split_is_said_in_the_users_terms():
    arms = rng_for(0).permutation(np.arange(20_000) >= 11_000) * 1
    report = fed(arms, rng_for(1).normal(size=20_000)).report()
    assert message(report, "propensity_mismatch").startswith("Expected 50/50, got 55/45 in 20,000")


def test_a_split_that_was_off_for_a_while_stays_blocked_however_the_calls_are_cut():
    rng = rng_for(0)
    arms = (
        np.r_[rng.permutation(np.arange(2000) < 600), rng.permutation(np.arange(2000) >= 600)] * 1
    )
    rewards = rng.normal(arms, 1)
    report = fed(arms, rewards).report()
    assert (report.decision.winner, report.decision.blocked_by) == (None, ["propensity_mismatch"])
    said = message(report, "propensity_mismatch")
    assert "got 70/30 in the first 2,000 events" in said and "first showed at step" in said
    assert_close(fed(arms, rewards, batch=333).report().to_dict(), report.to_dict())


def sales(length=4000):
    rng = rng_for(0)
    arms = rng.integers(0, 2, length)
    return arms, (rng.random(length) < 0.1 + 0.1 * arms) * rng.lognormal(size=length)


@pytest.mark.parametrize("logged", [False, True])
@pytest.mark.parametrize(
    ("key", "code"),
    [
        (lambda arms, rewards: arms, "grouped_by_arm"),
        (lambda arms, rewards: rewards, "sorted_by_reward"),
        (lambda arms, rewards: -rewards, "sorted_by_reward"),
        (lambda arms, rewards: rewards == 0, "sorted_by_reward"),  # buyers first
        (lambda arms, rewards: rewards + 1000 * (np.arange(4000) // 500), "sorted_by_reward"),
    ],
)
def test_an_order_that_follows_the_arm_or_the_reward_blocks_the_winner(key, code, logged):
    arms, rewards = sales()
    vectors = np.full((4000, 2), 0.5) if logged else None
    assert fed(arms, rewards, vectors).report().decision.winner == "1"
    order = np.argsort(key(arms, rewards), kind="stable")
    decision = fed(arms[order], rewards[order], vectors, batch=1700).report().decision
    assert decision.winner is None and code in decision.blocked_by


@pytest.mark.parametrize("rewards", [[0, 1], [1, 2, 3, 4, 5]])
def test_sorted_clicks_and_ratings_are_noticed_and_a_steep_trend_is_not(rewards):
    rng = rng_for(0)
    arms, drawn = rng.integers(0, 2, 2000), rng.choice(rewards, 2000)
    assert fed(arms, np.sort(drawn)).report().decision.blocked_by == ["sorted_by_reward"]
    rising = drawn * (rng.random(2000) < np.linspace(0, 1, 2000))
    assert fed(arms, rising).report().decision.blocked_by == []


@pytest.mark.parametrize("goal", ["maximize", "minimize"])
@pytest.mark.parametrize(
    ("later", "codes", "winner"),
    [(0.8, [], "1"), (0.2, ["effect_fading"], "1"), (-0.3, ["effect_fading"], None)],
)
def test_a_fading_lead_is_a_note_and_blocks_once_the_leader_is_behind(later, codes, winner, goal):
    rng = rng_for(0)
    arms = rng.integers(0, 2, 8000)
    rewards = rng.normal(arms * np.where(np.arange(8000) < 6000, 0.8, later))
    rewards *= 1 if goal == "maximize" else -1
    report = fed(arms, rewards, goal=goal).report()
    assert [each.code for each in report.warnings if each.code != "reward_drift"] == codes
    assert report.decision.winner == winner
    assert not codes or "up to step 6,000" in message(report, "effect_fading")
    assert_close(fed(arms, rewards, goal=goal, batch=1100).report().to_dict(), report.to_dict())


def test_a_fading_lead_is_not_forgotten_when_an_arm_is_added():
    rng = rng_for(0)
    arms = rng.integers(0, 2, 8000)
    rewards = rng.normal(arms * np.where(np.arange(8000) < 6000, 0.8, -0.5))
    experiment = fed(arms, rewards, np.full((8000, 2), 0.5), horizon=20_000)
    before = message(experiment.report(), "effect_fading")
    experiment.add_arm(2)
    assert message(experiment.report(), "effect_fading") == before


def shifted(effect, shift, length=1500):
    """The arm moves the reward by `effect` and the covariate by `shift`, in these very events."""
    rng = rng_for(0)
    arms = np.arange(length) % 2
    x, noise = np.repeat(rng.normal(size=(2, length // 2)), 2, axis=1)
    return arms, x + 0.4 * noise + effect * arms, x + shift * arms


@pytest.mark.parametrize("settings", [{}, {"estimator": "aipw"}, {"contextual": True}], ids=str)
def test_no_winner_rests_on_a_covariate_that_leans_its_way(settings):
    arms, rewards, x = shifted(effect=0, shift=-0.12)
    report = fed(arms, rewards, x=x, horizon=3000, batch=700, **settings).report()
    assert report.comparisons[0].verdict == "ahead"
    assert [each.code for each in report.warnings] == ["doubtful_covariate"]
    assert (report.decision.winner, report.decision.contenders) == (None, ["0", "1"])


@pytest.mark.parametrize(("effect", "shift"), [(0.12, 0), (0.5, -0.12)])
def test_a_balanced_covariate_or_one_that_is_not_needed_holds_nothing_back(effect, shift):
    arms, rewards, x = shifted(effect, shift)
    assert fed(arms, rewards, x=x, horizon=3000).report().decision.winner == "1"
    assert (fed(arms, rewards, horizon=3000).report().decision.winner is None) == (shift == 0)


def test_no_guardrail_is_held_by_a_covariate_that_leans_its_way():
    arms, harm, x = shifted(effect=0, shift=0.12)
    metrics = {"sales": {}, "harm": {"goal": "minimize", "guardrail": 0.01}}
    settings = {"split": "even", "metrics": metrics, "primary": "sales", "covariates": ["x"]}
    experiment = Experiment(range(2), 3000, **settings)
    rewards = {"sales": rng_for(1).normal(arms), "harm": harm}
    experiment.update_many(arms, rewards, covariates={"x": x})
    report = experiment.report()
    assert (report.metrics[1].comparisons[0].guardrail, report.decision.winner) == ("held", None)
    assert "doubtful_covariate" in str(report) and "Ship" not in str(report).split("\n")[2]
