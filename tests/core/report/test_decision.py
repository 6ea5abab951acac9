"""The leader, the contenders and the winner, and how people are told."""

import numpy as np
import pytest

from streaming_ci import Decision, Experiment, InvalidDesign
from tests.support import rng_for


def run(means, length=6000, horizon=None, logged=None, **settings):
    """An even split between arms whose rewards have a standard deviation of 1."""
    rng, size = rng_for(0), len(means)
    arms = rng.integers(size, size=length)
    experiment = Experiment([f"arm{n}" for n in range(size)], horizon or length, **settings)
    vectors = np.tile(logged or [1 / size] * size, (length, 1))
    experiment.update_many(
        np.array(experiment.arms)[arms], rng.normal(np.take(means, arms)), vectors
    )
    return experiment


def test_nothing_is_decided_without_data():
    assert Experiment(["a", "b"], 9).report().decision == Decision(None, ["a", "b"], None, None, [])


@pytest.mark.parametrize("horizon", [6000, 20_000], ids=["final", "anytime"])
def test_the_best_arm_by_the_goal_wins(horizon):
    for goal, best, verdicts in (
        ("maximize", "arm1", ["ahead", "behind"]),
        ("minimize", "arm2", ["behind", "ahead"]),
    ):
        report = run([5, 5.5, 4.5], horizon=horizon, goal=goal).report()
        assert report.decision == Decision(best, [best], 0.0, best, [])
        assert [row.verdict for row in report.comparisons] == verdicts
        assert [row.verdict for row in report.contrasts] == verdicts
        assert f"Ship {best}" in str(report)


@pytest.mark.parametrize("goal", ["maximize", "minimize"])
def test_a_tie_has_a_winner_only_within_the_tolerance(goal):
    means = [-1, 0, 0] if goal == "maximize" else [1, 0, 0]
    tie = run(means, goal=goal).report().decision
    assert (tie.contenders, tie.winner) == (["arm1", "arm2"], None)
    (rival,) = set(tie.contenders) - {tie.leader}
    corrected = run(means, level=1 - 0.05 / 2).compare(rival, tie.leader)
    assert tie.max_loss == pytest.approx(
        corrected.upper if goal == "maximize" else -corrected.lower
    )
    assert run(means, goal=goal, tolerance=tie.max_loss).report().decision.winner == tie.leader
    assert run(means, goal=goal, tolerance=0.99 * tie.max_loss).report().decision.winner is None


def test_rewards_that_never_vary_within_an_arm_keep_their_winner_at_the_horizon():
    for rewards, settings in (([0, 1], {}), ([0, 0], {"reward_bounds": (0, 1), "tolerance": 0.1})):
        experiment = Experiment(range(2), 1000, **settings)
        for length in (499, 1):
            experiment.update_many([0, 1] * length, rewards * length, [[0.5, 0.5]] * 2 * length)
            assert rewards[int(experiment.report().decision.winner)] == max(rewards)


def test_a_serious_warning_blocks_the_winner():
    report = run([0, 1], logged=[0.3, 0.7]).report()
    assert report.decision == Decision("arm1", ["arm1"], 0.0, None, ["propensity_mismatch"])
    assert "No reliable result. Expected 30/70, got 50/50" in str(report)


def test_drift_blocks_nothing_and_a_line_says_why_the_values_disagree():
    rng, early = rng_for(0), np.arange(40_000) < 20_000
    share = np.where(
        early, 0.95, 0.05
    )  # of the better arm, which is favoured while rewards are low
    arms = (rng.random(40_000) < share) * 1
    experiment = Experiment(range(2), 40_000)
    experiment.update_many(arms, rng.normal(0.3 * arms - 2.0 * early), np.c_[1 - share, share])
    report = experiment.report()
    assert report.contrasts[0].upper < 0 < report.comparisons[0].lower < 0.3
    assert {each.code for each in report.warnings} == {"reward_drift"}
    assert (report.decision.winner, report.contrasts[0].verdict) == ("1", "ahead")
    assert "values disagree with the comparison" in str(report)
    assert "disagree" not in str(run([0, 1]).report())


def test_past_sixteen_arms_a_winner_must_be_proved_through_the_baseline():
    report = run([0] * 18 + [1, 1], 40_000).report()
    assert (report.decision.contenders, report.decision.winner) == (["arm18", "arm19"], None)
    assert [each.code for each in report.warnings] == ["baseline_pairs_only"]
    assert run([0] * 18 + [1, 2], 40_000).report().decision.winner == "arm19"


def test_forty_arms_fit_a_screen_with_the_contenders_first():
    lines = str(run([0] * 38 + [2, 2], 40_000).report()).splitlines()
    assert len(lines) <= 35
    first = next(place for place, line in enumerate(lines) if line.startswith("against arm0"))
    assert {line.split()[0] for line in lines[first + 1 : first + 3]} == {"arm38", "arm39"}


def test_the_papers_contrasts_are_shown_only_to_whoever_chose_a_method():
    assert "arm1 - arm0" not in str(run([0, 1]).report())
    assert "arm1 - arm0" in str(run([0, 1], interval="student").report())
    other = run([0, 1], estimator="ipw", goal="minimize").report()
    assert (other.decision, other.comparisons, other.contrasts[0].verdict) == (None, [], "behind")
    assert "arm1 is behind arm0" in str(other)
    assert list(other.to_frame("comparisons")) == list(run([0, 1]).report().to_frame("comparisons"))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"goal": "maximise"}, "did you mean 'maximize'"),
        ({"tolerance": -1}, "at least 0"),
        ({"tolerance": 1, "estimator": "ipw"}, "names no winner"),
    ],
)
def test_a_bad_goal_or_tolerance_is_refused(settings, cause):
    with pytest.raises(InvalidDesign, match=cause):
        Experiment(["a", "b"], 10, **settings)
