"""The plain estimates' coverage, and the false alarms and the power of each check on a winner."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from streaming_ci import Experiment
from tests.statistics.racing import drawn
from tests.support import command, rng_for

pytestmark = pytest.mark.full_only

HORIZON, LOOK = 20_000, 1000
CHECKS = "propensity_mismatch", "grouped_by_arm", "sorted_by_reward", "effect_fading"
COUNTS = "--count-column", "users", "--reward-column", "sales"


def at_most(rate, runs):
    """A stated rate, with two and a half Monte Carlo errors."""
    return rate + 2.5 * (rate * (1 - rate) / runs) ** 0.5


def looks(rng, outcomes, *, arms=2, split=None, true_shares=None, look=LOOK, **settings):
    """The reports of a fixed split, or with no `split` of a race.

    `outcomes` takes the arms and the share of the horizon that has passed, and gives the rewards
    and further keywords. `true_shares` takes that share and the logged vector, and gives the true.
    """
    shares = split and dict(enumerate(split))
    experiment = Experiment(range(arms), HORIZON, split=shares, **settings)
    vector = np.array(list(experiment.allocation().values()))
    for start in range(0, HORIZON, look):
        true = vector if true_shares is None else true_shares(start / HORIZON, vector)
        pulled = rng.choice(arms, look, p=true / true.sum())
        rewards, context = outcomes(pulled, np.arange(start, start + look) / HORIZON)
        experiment.update_many(pulled, rewards, np.tile(vector, (look, 1)), **context)
        report = experiment.report()
        vector = np.array(list(report.allocation.values()))
        yield report


def shares_with(runs, reports_of):
    """The share of runs that ever had each warning, a block, and a winner."""
    counts = Counter()
    for _ in range(runs):
        seen = set()
        for report in reports_of():
            seen.update(each.code for each in report.warnings)
            seen.update(["blocked"] if report.decision.blocked_by else [])
            seen.update(["winner"] if report.decision.winner else [])
        counts.update(seen)
    return Counter({name: count / runs for name, count in counts.items()})


def healthy_outcomes(rng, kind, effect):
    def outcomes(arms, passed):
        chances = 0.08 * (1 + effect * arms) * (1 + 0.3 * np.sin(6 * np.pi * passed))
        if kind == "covariate":
            x = rng.lognormal(0, 0.7, len(arms))
            return x + rng.normal(chances * 3, 0.6), {"covariates": {"x": x}}
        if kind == "ratio":
            orders = rng.poisson(2 * chances)
            revenue = orders * rng.lognormal(effect * arms / 2, 0.7)
            return {"revenue": revenue, "orders": orders}, {}
        return drawn(rng, kind, chances), {}

    return outcomes


SETTINGS = {
    "bernoulli": {"reward_bounds": (0, 1)},
    "revenue": {},
    "covariate": {"covariates": ["x"]},
    "ratio": {
        "metrics": {"revenue": {}, "orders": {}, "basket": {"ratio": ["revenue", "orders"]}},
        "primary": "basket",
    },
}


@pytest.mark.parametrize("kind", SETTINGS)
@pytest.mark.parametrize(
    ("arms", "split", "effect"), [(2, (1, 1), 0), (2, (9, 1), 0.3), (4, None, 0.15)]
)
def test_healthy_experiments_are_seldom_blocked(arms, split, effect, kind):
    rng, runs = rng_for(0), 500
    outcomes = healthy_outcomes(rng, kind, effect)
    found = shares_with(
        runs, lambda: looks(rng, outcomes, arms=arms, split=split, **SETTINGS[kind])
    )
    codes = *CHECKS, "late_covariate"
    print(arms, split, kind, {code: found[code] for code in (*codes, "blocked")})
    assert max(found[code] for code in codes) <= at_most(0.01, runs)
    assert found["blocked"] <= 0.03


@pytest.mark.parametrize("split", [(1, 1), None])
@pytest.mark.parametrize(("off_by", "least"), [(0.1, 0.99), (0.04, 0.8)])
def test_a_split_that_was_off_for_a_while_stays_found(split, off_by, least):
    rng = rng_for(0)

    def true_shares(passed, vector):
        """Off one way in the first quarter, and the other way in the second."""
        moved = vector.copy()
        moved[-2:] += np.array([1, -1]) * off_by * [1, -1, 0, 0][int(passed * 4)]
        return moved.clip(0)

    def last_report():
        outcomes = healthy_outcomes(rng, "bernoulli", 0.1)
        settings = {"arms": 2 if split else 3, "split": split, "true_shares": true_shares}
        return list(looks(rng, outcomes, **settings))[-1:]

    found = shares_with(400, last_report)["propensity_mismatch"]
    print(split, off_by, found)
    assert found >= least


@pytest.mark.parametrize("rewards", ["bernoulli", "revenue"])
@pytest.mark.parametrize("raced", [False, True])
@pytest.mark.parametrize("key", ["arm", "reward"])
def test_sorted_events_never_have_a_winner(rewards, raced, key):
    rng, found = rng_for(0), []
    for _ in range(400):
        shares = np.repeat(rng.uniform(0.2, 0.8, 10), 200) if raced else np.full(2000, 0.5)
        arms = (rng.random(2000) < shares) * 1
        values = drawn(rng, rewards, 0.05 + 0.05 * arms)
        order = np.argsort(arms if key == "arm" else values * rng.choice([1, -1]), kind="stable")
        experiment = Experiment(range(2), 2000, split=None if raced else "even", contextual=False)
        experiment.update_many(arms[order], values[order], np.c_[1 - shares, shares][order])
        code = "grouped_by_arm" if key == "arm" else "sorted_by_reward"
        found.append(code in experiment.report().decision.blocked_by)
    print(rewards, raced, key, np.mean(found))
    assert all(found)


@pytest.mark.parametrize("split", [(1, 1), None])
@pytest.mark.parametrize(("later", "least"), [(0.1, 0.2), (0.05, 0.85)])
def test_a_lead_that_wears_off_is_found(split, later, least):
    """A click rate of 0.14 against 0.1 falls in the last quarter. A race has a third arm too."""
    rng = rng_for(0)

    def outcomes(arms, passed):
        chances = np.where(arms == 1, np.where(passed < 0.75, 0.14, later), 0.1)
        return drawn(rng, "bernoulli", chances), {}

    # With min_duration a race goes on past its winner, so that it has a last quarter.
    settings = {"arms": 2 if split else 3, "split": split, "min_duration": "7d"}
    reports = [list(looks(rng, outcomes, **settings))[-1] for _ in range(400)]
    noted = np.mean([any(it.code == "effect_fading" for it in each.warnings) for each in reports])
    blocked = np.mean(["effect_fading" in each.decision.blocked_by for each in reports])
    print(split, later, "noted", noted, "blocked", blocked)
    assert noted >= blocked >= least


def with_a_covariate(rng, effect, shift):
    """Its correlation with the reward is 0.84. The arm moves each by so many deviations."""

    def outcomes(arms, passed):
        x, noise = rng.normal(size=(2, len(arms)))
        return 0.84 * x + 0.54 * noise + effect * arms, {"covariates": {"x": x + shift * arms}}

    return outcomes


def first_winner(reports):
    """The step of the first report that has one, and of the first whose comparison is decided."""
    decided = None
    for report in reports:
        if decided is None and report.comparisons[0].verdict != "undecided":
            decided = report.step
        if report.decision.winner or "late_covariate" in report.decision.blocked_by:
            break
    return report.step if report.decision.winner else None, decided


@pytest.mark.parametrize(
    ("split", "shift", "most"),
    [((1, 1), 0.05, 0.35), ((1, 1), 0.15, 0.15), ((1, 1), 0.5, 0.01), (None, 0.15, 0.15)],
)
def test_a_late_covariate_seldom_gives_a_false_winner(split, shift, most):
    rng = rng_for(0)
    settings = {"split": split, "covariates": ["x"], "look": 200}
    found = [
        first_winner(looks(rng, with_a_covariate(rng, 0, shift), **settings)) for _ in range(400)
    ]
    winners, verdicts = np.mean([[step is not None for step in each] for each in found], axis=0)
    print(split, shift, "false winners", winners, "false verdicts", verdicts)
    assert winners <= most and verdicts > 0.8


@pytest.mark.parametrize(("errors", "most"), [(2, 0.5), (4, 0.05)])
def test_one_look_finds_a_late_covariate_only_if_it_is_far_off(errors, most):
    """The arm moves the covariate by so many standard errors of its difference."""
    rng = rng_for(0)
    outcomes = with_a_covariate(rng, 0, errors * 2 / HORIZON**0.5)
    settings = {"split": (1, 1), "covariates": ["x"], "look": HORIZON}
    found = shares_with(400, lambda: looks(rng, outcomes, **settings))["winner"]
    print(errors, "false winners at the horizon", found)
    assert found <= most


def test_a_sound_covariate_keeps_most_of_its_gain():
    rng = rng_for(0)
    outcomes, settings = with_a_covariate(rng, 0.04, 0), {"split": (1, 1), "look": 200}
    found = [first_winner(looks(rng, outcomes, covariates=["x"], **settings)) for _ in range(400)]
    without = [
        first_winner(looks(rng, lambda *given: (outcomes(*given)[0], {}), **settings))[0]
        for _ in range(200)
    ]
    winners, verdicts = np.mean([[step or HORIZON for step in each] for each in found], axis=0)
    unadjusted = np.mean([step or HORIZON for step in without])
    delayed = np.mean([winner != verdict for winner, verdict in found])
    print("events to a winner", winners, "to a verdict", verdicts, unadjusted, "delayed", delayed)
    assert winners < 1.25 * verdicts and winners < 0.6 * unadjusted


@pytest.mark.parametrize("rewards", ["bernoulli", "revenue"])
@pytest.mark.parametrize("share", [0.5, 0.1])
@pytest.mark.parametrize("buyers", [5, 15, 50, 200])
def test_the_plain_interval_covers_however_rare_the_reward(rewards, share, buyers):
    """The smaller arm expects so many buyers, at a rate that is a fifth higher."""
    rng, runs, length, covered = rng_for(0), 2000, 8000, 0
    rate = buyers / (length * share)
    for _ in range(runs):
        arms = (rng.random(length) < share) * 1
        experiment = Experiment(range(2), length, split={0: 1 - share, 1: share})
        experiment.update_many(arms, drawn(rng, rewards, np.where(arms, rate, rate / 1.2)))
        row = experiment.compare(1)
        covered += row.lower is not None and row.lower <= rate / 6 <= row.upper
    print(rewards, share, buyers, covered / runs)
    assert 1 - covered / runs <= at_most(0.05, runs)


def test_a_low_spend_segment_of_a_race_is_covered_and_narrow():
    rng, runs, covered, widths, false_verdicts = rng_for(0), 1000, 0, [], 0

    def outcomes(arms, passed):
        is_high = rng.random(len(arms)) < 0.7
        rewards = drawn(rng, "revenue", 0.1 + 0.01 * arms * is_high) * np.where(is_high, 10, 1)
        return rewards, {"segments": np.where(is_high, "high", "low")}

    for _ in range(runs):
        rows = [it.segments[1].comparisons[1] for it in looks(rng, outcomes, arms=3, segments=True)]
        covered += rows[-1].lower <= 0 <= rows[-1].upper
        widths.append((rows[-1].upper - rows[-1].lower) / (2 * 1.96 * rows[-1].stderr))
        false_verdicts += any(row.verdict != "undecided" for row in rows)
    print(covered / runs, "width over the normal one", np.median(widths), false_verdicts / runs)
    assert 1 - covered / runs <= at_most(0.05, runs) and false_verdicts / runs <= 0.05
    assert np.median(widths) < 1.3


def shares_of_tables(runs, table_of, folder, *flags):
    """The share of tables with each warning, a block, a winner, and a refusal."""
    counts = Counter()
    for _ in range(runs):
        table_of().to_csv(folder / "table.csv", index=False)
        outcome = command("analyze", folder / "table.csv", "--json", *flags)
        if outcome.refused("only ever rise"):
            counts["refused"] += 1
            continue
        decision = outcome.report["decision"]
        counts.update({each["code"] for each in outcome.report["warnings"]})
        counts.update({"blocked": bool(decision["blocked_by"]), "winner": bool(decision["winner"])})
    return Counter({name: count / runs for name, count in counts.items()})


def visits(rng, units, size, keenness, is_sticky, is_raced):
    """Equal arms, and units whose chance to buy has that coefficient of variation."""
    owners = rng.integers(0, units, units * size)
    chances = 0.2 * (rng.gamma(keenness**-2, keenness**2, units) if keenness else np.ones(units))
    shares = np.repeat(rng.uniform(0.3, 0.7, 10), len(owners) // 10) if is_raced else 0.5
    draws = rng.random(units)[owners] if is_sticky else rng.random(len(owners))
    table = pd.DataFrame({"user_id": owners, "arm": (draws < shares) * 1})
    table["reward"] = drawn(rng, "revenue", chances[owners])
    return table.assign(p_0=1 - shares, p_1=shares) if is_raced else table


@pytest.mark.parametrize(
    ("units", "size", "keenness", "is_sticky", "is_raced"),
    [
        (1000, 3, 1, False, False),
        (1000, 3, 1, False, True),
        (30, 100, 1, False, False),
        (2000, 2, 0, True, False),
    ],
)
def test_repeats_that_widen_nothing_seldom_block(
    units, size, keenness, is_sticky, is_raced, tmp_path
):
    rng, runs = rng_for(0), 1000
    found = shares_of_tables(
        runs,
        lambda: visits(rng, units, size, keenness, is_sticky, is_raced),
        tmp_path,
        *([] if is_raced else ["--split", "even"]),
    )
    print(units, size, is_sticky, is_raced, found["repeated_units"], found["blocked"])
    assert found["repeated_units"] <= at_most(0.01, runs) and found["blocked"] <= 0.03


@pytest.mark.parametrize("is_raced", [False, True])
def test_repeats_that_widen_the_interval_block(is_raced, tmp_path):
    rng, flags = rng_for(0), [] if is_raced else ["--split", "even"]
    found = shares_of_tables(400, lambda: visits(rng, 300, 20, 1, True, is_raced), tmp_path, *flags)
    print(is_raced, found["repeated_units"], "winners", found["winner"])
    assert found["repeated_units"] >= 0.95


def daily_counts(rng, days, wobble, lift=0, is_raced=False):
    """A rate that moves from day to day, and in each arm wobbles by so much more."""
    shares = rng.uniform(0.1, 0.9, days) if is_raced else np.full(days, 0.5)
    visitors = rng.integers(2000, 5000, days)
    in_test = rng.binomial(visitors, shares)
    users = np.c_[visitors - in_test, in_test]
    rates = rng.uniform(0.08, 0.12, (days, 1)) * rng.lognormal(0, wobble, (days, 2)) * [1, 1 + lift]
    dates = np.datetime64("2026-03-01") + np.arange(days).repeat(2)
    columns = {"date": dates, "arm": ["control", "test"] * days, "users": users.ravel()}
    return pd.DataFrame(columns | {"sales": rng.binomial(users, rates).ravel()})


@pytest.mark.parametrize(
    ("days", "lift", "is_raced"), [(3, 0, False), (5, 0.2, False), (14, 0.2, True)]
)
def test_healthy_counts_are_left_alone(days, lift, is_raced, tmp_path):
    rng, runs = rng_for(0), 1000
    found = shares_of_tables(
        runs, lambda: daily_counts(rng, days, 0, lift, is_raced), tmp_path, *COUNTS
    )
    noisy = found["noisy_periods"] + found["periods_as_units"]
    print(days, "noisy", noisy, "refused", found["refused"], "blocked", found["blocked"])
    assert max(noisy, found["refused"]) <= at_most(0.01, runs)
    assert found["blocked"] + found["refused"] <= 0.03


@pytest.mark.parametrize(
    ("days", "is_raced", "runs"),
    # With ten days the rate is right at 5%, which takes more runs to tell from a higher one.
    [(6, False, 1000), (10, False, 4000), (30, False, 1000), (30, True, 1000)],
)
def test_noisy_days_give_no_more_false_winners_than_they_should(days, is_raced, runs, tmp_path):
    rng = rng_for(0)
    found = shares_of_tables(
        runs, lambda: daily_counts(rng, days, 0.25, is_raced=is_raced), tmp_path, *COUNTS
    )
    noisy = found["noisy_periods"] + found["periods_as_units"]
    print(days, is_raced, "found", noisy, "winners", found["winner"], "blocked", found["blocked"])
    assert noisy >= 0.9 and found["winner"] <= at_most(0.05, runs)


@pytest.mark.parametrize(("days", "least"), [(3, 0.5), (5, 1), (14, 1)])
def test_running_totals_are_refused(days, least, tmp_path):
    rng = rng_for(0)

    def totals():
        table = daily_counts(rng, days, 0)
        table[["users", "sales"]] = table.groupby("arm")[["users", "sales"]].cumsum()
        return table

    found = shares_of_tables(400, totals, tmp_path, *COUNTS)["refused"]
    print(days, found)
    assert found >= least
