"""Equal arms in the data that teams already have. With --full, as on the validation page."""

import numpy as np
import pytest

from streaming_ci import Experiment, UnitJoin
from tests.support import command, rng_for

BOUGHT = {"bought": {"when": {"event": "order"}, "aggregate": "any"}}


def daily_reports(split, days, users, day_of):
    """`day_of` feeds the join one day."""
    experiment = Experiment(["a", "b"], days * users, metrics=BOUGHT, split=split)
    join, reports = UnitJoin(experiment, reward_window=9), []
    for day in range(days):
        day_of(join, day)
        join.advance(day * 100 + 50)
        reports.append(join.report())
    return reports


@pytest.mark.full_only
def test_arms_that_differ_only_in_how_many_log_in():
    """With links, logins change no result. So the many runs that tell 5% apart need no join."""
    runs, rng, won = 20_000, rng_for(1), []

    def joined(arms, orders, links):
        def day_of(join, day):
            for user, (arm, order) in enumerate(zip(arms[day], orders[day], strict=True)):
                id, time = f"{day}-{user}", day * 100
                join.expose(id, "ab"[arm], timestamp=time)
                if user % 5 < (4 if arm else 1):
                    if links:
                        join.link(id, f"user {id}", timestamp=time)
                    id = f"user {id}"
                if order:
                    join.action(id, {"event": "order"}, timestamp=time)

        return daily_reports("even", 5, 400, day_of)

    for run in range(runs):
        arms, orders = rng.integers(2, size=(5, 400)), rng.random((5, 400)) < 0.2
        plain, rows = Experiment(["a", "b"], 2000, split="even", reward_bounds=(0, 1)), []
        for day in range(5):
            plain.update_many(np.array(["a", "b"])[arms[day]], orders[day])
            rows.append(plain.compare("b"))
        won.append(any(row.verdict != "undecided" for row in rows))
        if run < 20:
            assert [each.comparisons[0] for each in joined(arms, orders, links=True)] == rows
            assert joined(arms, orders, links=False)[-1].decision.winner == "a"
    print(f"a winner {np.mean(won):.4f}")
    assert np.mean(won) <= 0.05


@pytest.mark.full_only
def test_a_ramp_under_a_rising_rate():
    runs, rng = 2000, rng_for(0)
    ramp = [{"weights": {"a": 90, "b": 10}}, {"from": 400, "weights": "even"}]

    def day_of(join, day):
        for user, (arm, order) in enumerate(rng.random((400, 2)).tolist()):
            id, time = f"{day}-{user}", day * 100
            join.expose(id, "ab"[arm < (0.1 if day < 4 else 0.5)], timestamp=time)
            if order < 0.1 + 0.03 * day:
                join.action(id, {"event": "order"}, timestamp=time)

    all_runs = (daily_reports(ramp, 8, 400, day_of) for _ in range(runs))
    won = np.mean([any(each.decision.winner for each in reports) for reports in all_runs])
    print(f"a winner {won:.4f}")
    assert won <= 0.05


@pytest.mark.full_only
@pytest.mark.parametrize("logged", [False, True])
def test_daily_counts_with_a_rising_rate_and_moving_traffic(logged, tmp_path):
    runs, rng, won, path = 2000, rng_for(0), [], tmp_path / "counts.csv"
    for _ in range(runs):
        lines = ["date,arm,impressions,clicks" + ",weight" * logged]
        for day in range(14):
            weights = 0.5 - 0.035 * day, 0.5 + 0.035 * day
            for arm, count, weight in zip(
                "ab", rng.multinomial(4000, weights), weights, strict=True
            ):
                row = f"2026-03-{day + 1:02},{arm},{count},{rng.binomial(count, 0.1 + 0.01 * day)}"
                lines.append(row + f",{weight}" * logged)
        path.write_text("\n".join(lines))
        flags = "--count-column", "impressions", "--reward-column", "clicks", "--json"
        won.append(command("analyze", path, *flags).report["decision"]["winner"] is not None)
    print(f"logged {logged}: a winner {np.mean(won):.4f}")
    assert np.mean(won) <= 0.05
