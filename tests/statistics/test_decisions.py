"""Comparisons and decisions under drift and skew. With --full, as on the validation page."""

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


@pytest.mark.full_only
@pytest.mark.parametrize(("rewards", "means", "trend", "drift"), TRAFFIC, ids=str)
def test_comparisons_and_decisions_hold(rewards, means, trend, drift):
    runs, looks = 2000, 20
    bandit = Bandit(means, rewards=rewards, trend=trend, drift=drift, batch=50)
    methods = ["comparison", "anytime_comparison"]
    found = study(bandit, 20_000, runs=runs, methods=methods, level=0.95, looks=looks)
    final, anytime = (found.row(method, CONTRAST) for method in methods)
    ratio, decisions = anytime.median_radius / final.median_radius, found.decisions()
    figures = final.coverage, final.median_radius, anytime.ever_missed, ratio
    print(rewards, means, trend, drift, *(f"{each:.4f}" for each in figures), decisions)
    assert final.coverage >= 0.93
    assert anytime.ever_missed <= 0.05
    assert anytime.present > 0.95
    assert ratio <= 1.7
    assert decisions.best_ever_dropped <= 0.05
    assert decisions.blocked <= 0.01  # the false alarms that are allowed
    if len(set(means)) == 1:
        assert decisions.final_finding <= 0.07
        assert decisions.early_finding <= 0.05
