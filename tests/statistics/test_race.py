"""How soon the race names a winner, and that it is valid. See docs/reference/validation.md."""

import csv
from collections import defaultdict

import numpy as np
import pytest

from streaming_ci import Experiment
from streaming_ci.simulation import Bandit
from tests.support import REAL, needs_real_data, rng_for

from .racing import even_split, growthbook_radius, race, until_a_winner
from .test_decisions import EQUAL, UNEQUAL

EIGHT = (0.06, 0.07, 0.08, 0.09, 0.10, 0.10, 0.11, 0.13)
SIXTEEN = (*np.linspace(0.05, 0.11, 15), 0.13)
EVEN_RUNS = 10  # for each race, as they cost next to nothing
TRAFFIC = {
    "flat": {},
    "rising": {"trend": ("rise", 1.0)},
    "cycling": {"trend": ("cycle", 0.3)},
    "lagging": {"lag": 2000},
}
HARM = {"aggregate": "any", "goal": "minimize"}


def test_the_even_splits_interval_is_growthbooks():
    """The ends are those of gbstats 0.8's SequentialTwoSidedTTest, for an absolute difference."""
    for clicks, pulls, alpha, ends in (
        ((400, 492), (4000, 4100), 0.05, (-0.0011738916500457046, 0.04117389165004569)),
        ((130, 171), (9000, 9100), 0.01, (-0.002574206628522548, 0.01126773532205124)),
    ):
        means = np.divide(clicks, pulls)
        radius = growthbook_radius((means * (1 - means) / pulls).sum(), sum(pulls), alpha)
        assert means[1] - means[0] + np.array([-radius, radius]) == pytest.approx(ends, rel=1e-9)


def against_the_even_split(name, truths, horizon, batch=200, tolerance=0.0):
    """Mean events to a winner and mean reward given up, each over the even split's."""
    rng, ours, theirs, wrong = rng_for(0), [], [], 0
    for rates in map(np.array, truths):
        gaps, margin = rates.max() - rates, tolerance * rates.mean()
        report = until_a_winner(race(rng, rates, horizon, batch=batch, tolerance=margin))
        ours.append((report.step, gaps @ [row.pulls for row in report.arms]))
        wrong += gaps[int(report.decision.winner or gaps.argmin())] > margin
        evens = [even_split(rng, rates, horizon, batch, margin) for _ in range(EVEN_RUNS)]
        theirs.append(np.mean([(pulls.sum(), gaps @ pulls) for pulls in evens], axis=0))
    own, even = np.mean(ours, axis=0), np.mean(theirs, axis=0)
    ratios = own / even
    errors = np.std(ours - ratios * theirs, axis=0) / even / len(truths) ** 0.5
    print(name, f"events {own[0]:.0f} and {even[0]:.0f}; ratios {ratios} ± {errors}; wrong {wrong}")
    assert wrong <= 0.05 * len(truths)
    return ratios


@pytest.mark.full_only
@pytest.mark.parametrize(
    ("rates", "horizon", "runs", "most"),
    [
        pytest.param(UNEQUAL, 60_000, 2000, (1.05, 0.8), id="3 arms"),
        pytest.param((0.10, 0.12), 40_000, 2000, (1.27, 1.27), id="2 arms"),
        pytest.param(EIGHT, 160_000, 500, (0.5, 0.27), id="8 arms"),
        pytest.param(SIXTEEN, 300_000, 200, (0.33, 0.18), id="16 arms"),
    ],
)
def test_the_race_against_an_even_split(rates, horizon, runs, most):
    ratios = against_the_even_split(len(rates), [rates] * runs, horizon)
    assert (ratios <= most).all()


@pytest.mark.full_only
@needs_real_data
@pytest.mark.parametrize(("size", "most"), [(6, (0.55, 0.25)), (4, (1, 1)), (8, (1, 1))])
def test_the_race_on_upworthys_headlines(size, most):
    tests = defaultdict(list)
    with (REAL / "upworthy_tests.csv").open() as file:
        for row in csv.DictReader(file):
            tests[row["test"]].append((int(row["clicks"]) + 0.5) / (int(row["impressions"]) + 1))
    truths = [rates for rates in tests.values() if len(rates) == size]
    ratios = against_the_even_split(f"Upworthy {size}", truths * 4, 10**6, 1000, 0.1)
    assert (ratios <= most).all()


@pytest.mark.full_only
@pytest.mark.parametrize(
    ("rewards", "means", "traffic"),
    [
        *(("bernoulli", means, traffic) for means in (EQUAL, UNEQUAL) for traffic in TRAFFIC),
        ("revenue", (0.05, 0.05, 0.05), "flat"),
        ("revenue", (0.05, 0.06, 0.08), "flat"),
        ("revenue", (0.05, 0.06, 0.08), "cycling"),
    ],
    ids=str,
)
def test_winners_and_comparisons_hold_under_the_race(rewards, means, traffic):
    """Among equal arms, every winner counts as wrong."""
    runs, rng, found = 1000, rng_for(0), []
    best = None if len(set(means)) == 1 else "2"
    for _ in range(runs):
        reports = list(race(rng, means, 20_000, rewards=rewards, **TRAFFIC[traffic]))
        winners, last = {each.decision.winner for each in reports}, reports[-1]
        rows = zip(last.comparisons, means[1:], strict=True)
        covered = [row.lower <= mean - means[0] <= row.upper for row, mean in rows]
        hinted = any(w.code == "starved_contender" for each in reports for w in each.warnings)
        found.append([bool(winners - {None, best}), "2" in winners, hinted, *covered])
    wrong, won, hinted, *coverage = shares = np.mean(found, axis=0)
    print(rewards, means, traffic, f"wrong, won, hinted, coverage: {shares}")
    assert max(wrong, hinted) <= 0.05
    assert min(coverage) >= 0.93
    assert best is None or won > 0.3


@pytest.mark.full_only
def test_two_equal_arms_rarely_get_a_winner_by_the_horizon():
    """The anytime and the final interval each give a chance of one, so it may pass 5%."""
    runs, rng, found = 4000, rng_for(0), []
    for _ in range(runs):
        end = until_a_winner(race(rng, (0.1, 0.1), 20_000))
        has_winner = end.decision.winner is not None
        found.append([has_winner, has_winner and end.status != "final"])
    ever, early = np.mean(found, axis=0)
    print(f"a winner {ever:.4f}, before the horizon {early:.4f}")
    assert ever <= 0.07
    assert early <= 0.05


@pytest.mark.full_only
@pytest.mark.parametrize("traffic", TRAFFIC)
def test_a_guardrail_that_is_just_breached_is_rarely_held_under_the_race(traffic):
    runs, rng, held = 1000, rng_for(0), []
    means = {"click": UNEQUAL, "harm": (0.02, 0.02, 0.02505)}
    design = {"metrics": {"click": {}, "harm": HARM | {"guardrail": 0.005}}, "primary": "click"}
    for _ in range(runs):
        reports = race(rng, means, 20_000, batch=400, **design, **TRAFFIC[traffic])
        held.append(any(each.metrics[1].comparisons[1].guardrail == "held" for each in reports))
    print(traffic, f"ever held {np.mean(held):.4f}")
    assert np.mean(held) <= 0.05


@pytest.mark.full_only
@pytest.mark.parametrize(
    ("means", "best", "settings"),
    [
        ({"click": (0.10, 0.09, 0.13, 0.15), "harm": (0.02, 0.02, 0.02, 0.05)}, "2", {}),
        ({"click": (*np.linspace(0.05, 0.11, 23)[::-1], 0.13)}, "23", {}),
        ({"click": (0.07, 0.09, 0.10, 0.14)}, "3", {"contextual": True}),
    ],
    ids=["the best arm breaches a guardrail", "24 arms", "contextual"],
)
def test_the_race_is_quicker_than_our_own_even_split(means, best, settings):
    metrics = {"click": {}} | ({"harm": HARM | {"guardrail": 0.01}} if "harm" in means else {})
    runs, rng, events = 200, rng_for(0), []
    for even in (False, True):
        design = {"metrics": metrics, "primary": "click", "even": even, "batch": 1000} | settings
        horizon = 25_000 * len(means["click"])
        ends = [until_a_winner(race(rng, means, horizon, **design)) for _ in range(runs)]
        winners = [each.decision.winner for each in ends]
        events.append(np.mean([each.step for each in ends]))
        print(f"even {even}: events {events[-1]:.0f}, right {winners.count(best)} of {runs}")
        assert sum(each not in (None, best) for each in winners) <= 0.05 * runs
    assert events[0] < events[1]


@pytest.mark.full_only
def test_thompson_sampling_at_the_default_floor_gets_the_hint():
    runs, hinted = 500, []
    experiments = [Experiment(range(3), 60_000, reward_bounds=(0, 1)) for _ in range(runs)]
    for log in Bandit(UNEQUAL, rewards="bernoulli", batch=50).simulate(30_000, runs=runs):
        for experiment, *events in zip(experiments, *log, strict=True):
            experiment.update_many(*events)
    for report in (each.report() for each in experiments):
        hinted.append("starved_contender" in {each.code for each in report.warnings})
    print(f"hinted at half the horizon {np.mean(hinted):.3f}")
    assert np.mean(hinted) >= 0.7
