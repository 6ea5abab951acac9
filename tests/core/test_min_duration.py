"""`min_duration` holds back a winner until the counted events span it."""

import pickle

import numpy as np
import pytest

from streaming_ci import Experiment, InvalidDesign, RewardJoin, UnitJoin
from tests.support import command, rng_for

DAY = 86_400
START = 1_772_323_200


def draws(count):
    rng = rng_for(0)
    arms = rng.integers(0, 2, count)
    return arms.tolist(), (rng.random(count) < 0.1 + 0.6 * arms).astype(int).tolist()


def experiment(horizon=10_000, **settings):
    return Experiment([0, 1], horizon, split="even", reward_bounds=(0, 1), **settings)


def observed(times, horizon=10_000):
    join = RewardJoin(experiment(horizon, min_duration="7d"), reward_window=1, default_reward=0)
    for arm, reward, time in zip(*draws(len(times)), times.tolist(), strict=True):
        join.observe(arm, reward, timestamp=time)
    return pickle.loads(pickle.dumps(join)).report()


def test_a_winner_waits_until_the_events_span_the_duration():
    early = observed(START + np.linspace(0, 3 * DAY, 600))
    assert (early.decision.winner, early.decision.blocked_by) == (None, ["min_duration"])
    assert "span only 2.9 days, and min_duration is 7 days" in early.warnings[0].message
    assert observed(START + np.linspace(0, 8 * DAY, 600)).decision.winner == "1"


def test_seven_dates_are_a_week():
    for days, winner in ((7, "1"), (6, None)):
        assert observed(START + DAY * np.arange(days).repeat(100)).decision.winner == winner


def test_a_few_wild_times_and_events_past_the_horizon_add_nothing():
    times = START + np.linspace(0, DAY, 600)
    times[:5], times[-5:] = 0, START + 30 * DAY
    assert observed(times).decision.blocked_by == ["min_duration"]
    cut_short = observed(START + np.linspace(0, 10 * DAY, 1000), horizon=500)
    assert "under a later horizon" in cut_short.warnings[0].message


def test_an_event_with_no_timestamp_is_from_now():
    singly, at_once = experiment(min_duration="1h"), experiment(min_duration="1h")
    for arm, reward in zip(*draws(600), strict=True):
        singly.update(arm, reward)
    at_once.update_many(*draws(600))
    for each in (singly, at_once):
        assert each.report().decision.blocked_by == ["min_duration"]


def test_a_unit_has_the_time_of_its_first_exposure_beside_its_segment_and_covariate():
    settings = {"min_duration": "7d", "segments": True, "covariates": ["age"]}
    join = UnitJoin(experiment(**settings), reward_window="30d")
    for unit, (arm, reward) in enumerate(zip(*draws(600), strict=True)):
        context = {"segment": "all", "covariates": {"age": unit % 7}}
        join.expose(unit, arm, timestamp=START + unit * 144, **context)
        join.action(unit, {"reward": reward}, timestamp=START + unit * 144 + 1)
    join.advance(START + 40 * DAY)
    report = join.report()
    assert report.segments[0].events == 600
    assert [each.code for each in report.warnings] == ["min_duration"]
    assert "span only 23.2 hours" in report.warnings[0].message


@pytest.mark.parametrize(
    ("column", "days", "cause"),
    [("timestamp", 8, None), ("timestamp", 2, "span only 1.9 days"), ("n", 8, "have no times")],
)
def test_a_file_goes_by_its_times(column, days, cause, tmp_path):
    rows = np.column_stack((*draws(600), START + np.linspace(0, days * DAY, 600)))
    np.savetxt(tmp_path / "log.csv", rows, "%d", ",", header=f"arm,reward,{column}", comments="")
    flags = "--split", "even", "--min-duration", "7d", "--json"
    report = command("analyze", tmp_path / "log.csv", *flags).report
    assert report["decision"]["winner"] == (None if cause else "1")
    assert cause is None or cause in report["warnings"][0]["message"]


def test_it_needs_a_method_that_names_a_winner():
    with pytest.raises(InvalidDesign, match="leave min_duration out"):
        experiment(min_duration="7d", estimator="ipw")
