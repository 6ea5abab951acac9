"""Equal arms in the data that teams already have. With --full, as in docs/validation.md."""

import numpy as np
import pytest

from streaming_ci import Experiment, UnitJoin
from tests.support import command, rng_for

from .test_decisions import slack

BOUGHT = {"bought": {"when": {"event": "order"}, "aggregate": "any"}}


def ever_won(split, days, users, day_of):
    """Whether a winner is named on any day or at the end. `day_of` feeds the join one day."""
    join = UnitJoin(
        Experiment(["a", "b"], days * users, metrics=BOUGHT, split=split), reward_window=9
    )
    won = False
    for day in range(days):
        day_of(join, day)
        join.advance(day * 100 + 50)
        won |= join.report().decision.winner is not None
    return won


@pytest.mark.long
def test_arms_that_differ_only_in_how_many_log_in(full):
    runs, rng = 2000 if full else 40, rng_for(0)

    def day_of(join, day, links=True):
        for user, (arm, login, order) in enumerate(rng.random((400, 3)).tolist()):
            id, time, is_b = f"{day}-{user}", day * 100, arm < 0.5
            join.expose(id, "ab"[is_b], timestamp=time)
            if login < (0.8 if is_b else 0.2):
                if links:
                    join.link(id, f"user {id}", timestamp=time)
                id = f"user {id}"
            if order < 0.2:
                join.action(id, {"event": "order"}, timestamp=time)

    linked = np.mean([ever_won("even", 5, 400, day_of) for _ in range(runs)])
    unlinked = np.mean(
        [ever_won("even", 5, 400, lambda *at: day_of(*at, False)) for _ in range(40)]
    )
    print(f"a winner with links {linked:.4f}, and without {unlinked:.3f}")
    assert linked <= 0.05 + slack(0.05, runs, full) < unlinked


@pytest.mark.long
def test_a_ramp_under_a_rising_rate(full):
    runs, rng = 2000 if full else 40, rng_for(0)
    ramp = [{"weights": {"a": 90, "b": 10}}, {"from": 400, "weights": "even"}]

    def day_of(join, day):
        for user, (arm, order) in enumerate(rng.random((400, 2)).tolist()):
            id, time = f"{day}-{user}", day * 100
            join.expose(id, "ab"[arm < (0.1 if day < 4 else 0.5)], timestamp=time)
            if order < 0.1 + 0.03 * day:
                join.action(id, {"event": "order"}, timestamp=time)

    won = np.mean([ever_won(ramp, 8, 400, day_of) for _ in range(runs)])
    print(f"a winner {won:.4f}")
    assert won <= 0.05 + slack(0.05, runs, full)


@pytest.mark.parametrize("logged", [False, True])
def test_daily_counts_with_a_rising_rate_and_moving_traffic(logged, tmp_path, full):
    runs, rng, won, path = 2000 if full else 30, rng_for(0), [], tmp_path / "counts.csv"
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
    assert np.mean(won) <= 0.05 + slack(0.05, runs, full)
