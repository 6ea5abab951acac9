"""Each warning fires on its fault, and seldom without it."""

from collections import Counter

import numpy as np
import pytest
from scipy import stats

from streaming_ci import Experiment
from streaming_ci._decision import WARNINGS
from streaming_ci.simulation import Bandit
from tests.support import ROOT, command, rng_for

HORIZON = 10_000
TESTED = ("propensity_mismatch", "propensity_floor", "reward_drift")
UNIFORM_SD = 3**-0.5


def shares_warned(bandit, full, *, logs_uniform=False, watched=False):
    """The share of runs with each code at the horizon or, if watched, at any of 20 looks."""
    runs = 1000 if full else 50
    experiments = [Experiment(range(3), HORIZON) for _ in range(runs)]
    seen = [set() for _ in range(runs)]
    for log in bandit.simulate(HORIZON, runs=runs, seed=2):
        for experiment, codes, arms, rewards, vectors in zip(experiments, seen, *log, strict=True):
            vectors = np.full_like(vectors, 1 / 3) if logs_uniform else vectors
            for start in range(0, len(arms), 500):
                experiment.update_many(
                    *(each[start : start + 500] for each in (arms, rewards, vectors))
                )
                if watched or experiment.done:
                    codes.update(each.code for each in experiment.report().warnings)
    counts = Counter(code for codes in seen for code in codes)
    shares = {code: counts[code] / runs for code in TESTED}
    print(bandit, shares)
    return shares


def named(setting, full, **changes):
    return Bandit.named(setting, batch=1 if full else 10, **changes)


@pytest.mark.parametrize("setting", ["no_signal", "low_signal", "high_signal", "clicks"])
@pytest.mark.full_only
def test_healthy_runs_are_left_alone_however_often_they_are_read(setting, full):
    assert max(shares_warned(named(setting, full), full, watched=True).values()) <= 0.02


@pytest.mark.parametrize("setting", ["no_signal", "low_signal", "high_signal"])
@pytest.mark.full_only
def test_a_thompson_sampler_that_logs_one_over_k_is_caught(setting, full):
    assert (
        shares_warned(named(setting, full), full, logs_uniform=True)["propensity_mismatch"] >= 0.9
    )


@pytest.mark.full_only
def test_a_missing_floor_is_caught(full):
    bandit = named("high_signal", full, floor_decay=None)
    assert shares_warned(bandit, full)["propensity_floor"] >= 0.9


@pytest.mark.parametrize("setting", ["no_signal", "low_signal", "high_signal"])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_shift_of_half_a_deviation_is_caught(setting, direction, full):
    bandit = named(setting, full, drift=direction * UNIFORM_SD / 2)
    assert shares_warned(bandit, full)["reward_drift"] >= 0.9


def test_thin_arms_are_named():
    experiment = Experiment(["rich", "rare", "flat", "starved"], 1000)
    arms = ["rich", "rare", "flat"] * 100 + ["starved"] * 2
    rewards = [each for step in range(100) for each in (step % 2, step % 40 == 20, 0)] + [0, 1]
    experiment.update_many(arms, rewards, [[0.32, 0.32, 0.32, 0.04]] * len(arms))
    assert {(each.code, each.arm) for each in experiment.report().warnings} == {
        ("few_observations", "rare"),
        ("few_observations", "flat"),
        ("few_observations", "starved"),
        ("no_variation", "flat"),
        ("no_reward_bounds", None),
    }


def test_rare_purchases_are_few_observations_whatever_their_amount():
    experiment = Experiment(["rare", "common"], 1000)
    rewards = [
        each for step in range(200) for each in (49.5 * (step % 80 == 40), 49.5 * (step % 2))
    ]
    experiment.update_many(["rare", "common"] * 200, rewards, [[0.5, 0.5]] * 400)
    assert [(each.code, each.arm) for each in experiment.report().warnings] == [
        ("few_observations", "rare")
    ]


def test_many_arms_share_one_line_in_the_table():
    experiment = Experiment(range(50), 1000)
    experiment.update_many(list(range(50)) * 2, [0.5] * 100, [[0.02] * 50] * 100)
    assert (
        str(experiment.report()).count("Warning") == 3
    )  # the two about arms, and baseline_pairs_only
    assert "no_variation (arms 0, 1, 2, 3, 4 and 45 more)" in str(experiment.report())


@pytest.mark.parametrize("code", WARNINGS)
def test_each_code_has_its_section_in_the_docs(code):
    page = (ROOT / "docs" / "reference" / "warnings.md").read_text()
    assert f"# {code}\n" in page or f"\n| `{code}` |" in page


@pytest.mark.full_only
def test_a_small_loss_from_one_arm_is_caught_at_the_horizon_as_often_as_by_the_usual_test(full):
    runs, rng, found = 2000 if full else 60, rng_for(0), []
    for _ in range(runs):
        arms, bought = rng.integers(0, 2, 200_000), rng.random(200_000) < 0.05
        kept = (arms == 0) | bought | (rng.random(200_000) > 0.02)
        experiment = Experiment(range(2), int(kept.sum()))
        experiment.update_many(arms[kept], bought[kept], np.full((kept.sum(), 2), 0.5))
        usual = stats.chisquare(np.bincount(arms[kept])).pvalue < 0.001
        found.append(("propensity_mismatch" in experiment.report().decision.blocked_by, usual))
    ours, usual = np.mean(found, axis=0)
    print("a loss of 2%:", ours, usual)
    assert ours >= usual - 0.02 > 0.6


def is_called_safe(arms, clicks, folder):
    """By `analyze` with no horizon, of a log that has a winner."""
    path = folder / "log.csv"
    np.savetxt(path, np.c_[arms, clicks], "%d", ",", header="arm,reward", comments="")
    outcome = command("analyze", path, "--split", "even", "--reward-bounds", "0,1")
    assert outcome.code == 0, outcome
    return "Safe to act" in outcome.out


@pytest.mark.full_only
def test_daily_looks_with_no_horizon_rarely_call_equal_arms_safe_to_act_on(tmp_path, full):
    runs, rng, found = 1000 if full else 20, rng_for(0), []
    for _ in range(runs):
        arms, clicks, days = rng.integers(0, 2, 14_000), rng.random(14_000) < 0.1, []
        for length in range(1000, 14_001, 1000):
            experiment = Experiment(range(2), length, reward_bounds=(0, 1))
            experiment.update_many(arms[:length], clicks[:length], np.full((length, 2), 0.5))
            won = experiment.report().decision.winner is not None
            days.append((won, won and is_called_safe(arms[:length], clicks[:length], tmp_path)))
        found.append(np.any(days, axis=0))
    won, safe = np.mean(found, axis=0)
    print("fortnights with a winner, and with one called safe:", won, safe)
    assert safe <= 0.05 < won
