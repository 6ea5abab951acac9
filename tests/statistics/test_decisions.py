"""Comparisons and decisions under drift and skew. With --full, as on the validation page."""

import math

import pytest

from streaming_ci.simulation import Bandit, study

CONTRAST = "Q(3) - Q(1)"
EQUAL, UNEQUAL = (0.1, 0.1, 0.1), (0.1, 0.11, 0.13)
TRAFFIC = [
    ("bernoulli", EQUAL, "step", 0),
    ("bernoulli", EQUAL, "cycle", 0.03),
    ("bernoulli", EQUAL, "rise", 0.1),
    ("bernoulli", EQUAL, "fade", 0.1),
    ("bernoulli", UNEQUAL, "step", 0),
    ("bernoulli", UNEQUAL, "rise", 0.1),
    ("bernoulli", UNEQUAL, "fade", 0.1),
    ("bernoulli", (0.01, 0.015, 0.02), "step", 0),
    ("revenue", (0.05, 0.05, 0.05), "step", 0),
    ("revenue", (0.05, 0.06, 0.08), "step", 0),
]


def slack(share, runs, full):
    """Three standard errors, for the small runs alone."""
    return 0 if full else 3 * math.sqrt(share * (1 - share) / runs)


@pytest.mark.parametrize(("rewards", "means", "trend", "drift"), TRAFFIC, ids=str)
def test_comparisons_and_decisions_hold(rewards, means, trend, drift, full):
    runs, looks = (2000, 20) if full else (100, 4)
    bandit = Bandit(means, rewards=rewards, trend=trend, drift=drift, batch=50)
    methods = ["comparison", "anytime_comparison"]
    found = study(bandit, 20_000, runs=runs, methods=methods, level=0.95, looks=looks)
    final, anytime = (found.row(method, CONTRAST) for method in methods)
    ratio, decisions = anytime.median_radius / final.median_radius, found.decisions()
    figures = final.coverage, final.median_radius, anytime.ever_missed, ratio
    print(rewards, means, trend, drift, *(f"{each:.4f}" for each in figures), decisions)
    assert final.coverage >= 0.93 - slack(0.93, runs, full)
    assert anytime.ever_missed <= 0.05
    assert anytime.present > 0.95
    assert ratio <= 1.7
    assert decisions.best_ever_dropped <= 0.05
    assert decisions.blocked <= 0.01 + slack(0.01, runs, full)  # the false alarms that are allowed
    if len(set(means)) == 1:
        assert decisions.final_finding <= 0.07 + slack(0.07, runs, full)
        assert decisions.early_finding <= 0.05


@pytest.mark.parametrize("setting", ["no_signal", "low_signal", "high_signal"])
def test_arms_and_contrasts_cover_with_log_normal_rewards(setting, full):
    runs, bandit = 4000 if full else 250, Bandit.named(setting, rewards="lognormal")
    for row in study(bandit, 1000, runs=runs, methods=["two_point"]).rows():
        print(setting, row.target, f"{row.coverage:.3f}")
        assert row.coverage >= 0.88 - slack(0.88, runs, full)
