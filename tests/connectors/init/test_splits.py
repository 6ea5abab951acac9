"""The split that `init` writes, and the periods of a ramp."""

from datetime import timedelta

import numpy as np
import pytest

from streaming_ci._base.times import DAY
from streaming_ci.connectors.cli._drafting import tallies
from streaming_ci.connectors.cli._drafting.splits import periods_of
from tests.support import DATA

from .kit import START, Drafted, results, shop, truth, write
from .test_vendors import posthog


def codes(report):
    return [each["code"] for each in report["warnings"]]


def three_steps(day):
    return 0.1 if day < 4 else 0.5 if day < 7 else 0.9


RAMP = [
    {"weights": {"control": 90, "test": 10}},
    {"from": START + timedelta(days=4), "weights": "even"},
    {"from": START + timedelta(days=7), "weights": {"control": 10, "test": 90}},
]


def test_a_ramp_gets_its_dates_and_weights(tmp_path):
    users = shop(2000, three_steps)
    drafted = Drafted(tmp_path, write(tmp_path / "events.jsonl", posthog(users)))
    for found, real in zip(drafted.settings["split"], RAMP, strict=True):
        assert found["weights"] == real["weights"]
        # Eight users come in an hour, which cannot place a change much better.
        assert abs(found.get("from", START) - real.get("from", START)) <= timedelta(hours=4)
    assert drafted.says("90/10, then 50/50, then 10/90")
    report = drafted.analyze()
    assert results(report) == truth(users)
    assert "propensity_mismatch" not in codes(report)


def test_a_table_with_dates_alone_and_in_no_order_gets_its_ramp_too(tmp_path):
    users = sorted(shop(2000, three_steps), key=lambda user: user.id)
    rows = ({"date": it.time.date(), "arm": it.arm, "spend": it.spent or 0} for it in users)
    drafted = Drafted(tmp_path, write(tmp_path / "users.csv", rows))
    assert drafted.settings["split"] == RAMP
    assert results(drafted.analyze()) == truth(users)


@pytest.mark.long
def test_equal_arms_look_equal_though_the_split_was_swapped_as_the_rate_doubled(tmp_path):
    drafted = Drafted(tmp_path, DATA / "ordinary" / "split_swapped.csv.gz")
    assert [each["weights"]["test"] for each in drafted.settings["split"]] == [20, 80]
    report = drafted.analyze("--horizon", 20_000)
    assert report["comparisons"][0]["p_value"] > 0.05
    assert (report["decision"]["winner"], report["decision"]["blocked_by"]) == (None, [])


@pytest.mark.long
def test_a_sample_of_the_users_reaches_to_the_end_of_a_long_export(tmp_path, monkeypatch):
    monkeypatch.setattr(tallies, "_MOST_EXPOSED", 1500)
    users = shop(4000, lambda day: 0.5 if day < 8 else 0.9)
    drafted = Drafted(tmp_path, write(tmp_path / "events.jsonl", posthog(users)))
    assert drafted.settings["split"][1]["from"] == START + timedelta(days=8)
    assert drafted.settings["horizon"] in (8000, 9000)


def test_counts_that_fit_no_round_weights_are_not_explained_away(tmp_path):
    rows = ({"arm": "ab"[n % 100 < 48], "reward": n % 3} for n in range(20_000))
    drafted = Drafted(tmp_path, write(tmp_path / "users.csv", rows))
    assert drafted.settings["split"] == "even"
    assert drafted.says("10,400 and 9,600 users fit no round weights")


@pytest.mark.parametrize(
    "weights", [[99, 1], [98, 2], [95, 5], [2, 1], [50, 25, 25], [6, 1, 1], [1, 1, 1]]
)
def test_usual_weights_are_found(weights):
    shares = np.array(weights) / sum(weights)
    arms = np.random.default_rng(0).choice(len(shares), 20_000, p=shares)
    (period,) = periods_of(np.arange(len(arms)), arms, len(shares))
    assert period.weights == weights


def test_the_time_before_a_launch_gives_the_new_arm_no_weight():
    times = np.arange(3000) * (DAY // 300)
    arms = (np.random.default_rng(0).random(3000) < 0.5) & (times >= 3 * DAY)
    before, after = periods_of(times, arms.astype(np.intp), 2)
    assert (before.weights, after.start, after.is_even) == ([100, 0], 3 * DAY, True)


@pytest.mark.long
def test_a_steady_split_is_not_taken_for_a_ramp():
    rng = np.random.default_rng(0)
    for share in np.repeat([0.5, 0.1, 0.01], 100):
        arms = (rng.random(1000) < share).astype(np.intp)
        assert len(periods_of(np.arange(1000), arms, 2)) == 1
