"""Several metrics, and guardrails."""

import numpy as np
import pandas as pd
import pytest

from streaming_ci import Experiment, InvalidDesign, InvalidEvent, RewardJoin
from tests.support import assert_close, random_log, rng_for

EVEN = [0.5, 0.5]
METRICS = {"wait": {"goal": "minimize"}, "revenue": {"cap": 1.5, "reward_bounds": (-9, 9)}}


def make(horizon=300, **settings):
    return Experiment(range(3), horizon, **{"metrics": METRICS, "primary": "revenue"} | settings)


@pytest.mark.parametrize("form", ["one by one", "frame", "mappings", "join"])
def test_each_metric_is_what_an_experiment_on_it_alone_gives(form):
    arms, revenue, vectors = random_log(rng_for(0), 300)
    frame, experiment = pd.DataFrame({"revenue": revenue, "wait": revenue**2}), make()
    mappings = frame.to_dict("records")
    if form == "one by one":
        for event in zip(arms, mappings, vectors, strict=True):
            experiment.update(*event)
    elif form == "join":
        join = RewardJoin(experiment, reward_window="1h", default_reward=0)
        for id, arm in enumerate(arms):
            join.assign(id, arm, vectors[id])
        join = RewardJoin.from_json(join.to_json())
        for id in reversed(range(300)):
            join.reward(id, mappings[id])
        experiment = join.experiment
    else:
        experiment.update_many(arms, frame if form == "frame" else mappings, vectors)
    experiment = Experiment.from_json(experiment.to_json())
    report = experiment.report().to_dict()
    alone = {
        "wait": (Experiment(range(3), 300, goal="minimize"), revenue**2),
        "revenue": (Experiment(range(3), 300, reward_bounds=(-9, 1.5)), np.minimum(revenue, 1.5)),
    }
    for metric, (name, (plain, rewards)) in zip(report["metrics"], alone.items(), strict=True):
        plain.update_many(arms, rewards, vectors)
        wanted = plain.report().to_dict()
        for key in ("goal", "arms", "comparisons"):
            assert_close(metric[key], wanted[key])
        for read in ("contrast", "compare", "anytime"):
            found = getattr(experiment, read)(2, 1, metric=name)
            assert found.upper == pytest.approx(getattr(plain, read)(2, 1).upper)
        values = experiment.report().to_frame(metric=name)["estimate"]
        assert values[1] == experiment.estimate(1, metric=name).estimate
    assert_close(report | {"metrics": [], "primary": None}, wanted)


@pytest.mark.parametrize(
    ("harm", "status", "winner", "words"),
    [
        (0.0, "held", "b", "Ship b: it is the best arm, and its guardrails held"),
        (0.1, "unknown", None, "b wins on sales, but may be too much worse on harm"),
        (0.3, "breached", "a", "A guardrail rules out b: harm got too much worse."),
    ],
)
@pytest.mark.parametrize("goal", ["minimize", "maximize"])
def test_a_winner_needs_its_guardrails_held(harm, status, winner, words, goal):
    metrics = {"sales": {}, "harm": {"aggregate": "any", "goal": goal, "guardrail": 0.1}}
    experiment = Experiment(["a", "b"], 4000, floor_decay=0, metrics=metrics, primary="sales")
    rng = rng_for(0)
    is_b = rng.random(4000) < 0.5
    harmed = rng.random(4000) < 0.2 + harm * is_b
    rewards = {"sales": rng.normal(is_b, 1), "harm": harmed if goal == "minimize" else ~harmed}
    experiment.update_many(np.where(is_b, "b", "a"), rewards, [EVEN] * 4000)
    report = experiment.report()
    assert (report.metrics[1].comparisons[0].guardrail, report.decision.winner) == (status, winner)
    assert (report.decision.leader, report.comparisons[0].guardrail) == (winner or "b", None)
    assert words in " ".join(str(report).split())


@pytest.mark.parametrize(
    ("reward", "cause"),
    [
        ({"wait": 1, "revenu": 1}, "unknown metric 'revenu'; did you mean 'revenue'"),
        ({"wait": 1}, "no value for metric 'revenue'"),
        ({"wait": "long", "revenue": 1}, "metric 'wait': reward must be a number"),
        ({"wait": 1, "revenue": -10}, "metric 'revenue': .* outside reward_bounds"),
        (1.0, "must map each of the metrics 'wait', 'revenue'"),
    ],
)
def test_a_bad_reward_is_refused_by_name_and_changes_nothing(reward, cause):
    experiment, vector = make(), [0.2, 0.3, 0.5]
    with pytest.raises(InvalidEvent, match=cause):
        experiment.update(0, reward, vector)
    with pytest.raises(InvalidEvent, match=f"index 1: .*{cause}"):
        experiment.update_many([0, 0], [{"wait": 1, "revenue": 1}, reward], [vector] * 2)
    assert experiment.step == 0


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"primary": None}, "primary must name"),
        ({"primary": "revenu"}, "did you mean 'revenue'"),
        ({"metrics": None}, "there are no metrics"),
        ({"metrics": ["revenue"]}, "must map each name"),
        ({"metrics": {"revenue": {"agregate": "sum"}}}, "'revenue': .*did you mean 'aggregate'"),
        ({"metrics": {"revenue": {"aggregate": "mean"}}}, "unknown aggregate 'mean'"),
        ({"metrics": {"revenue": {"when": "purchase"}}}, "when must map fields"),
        ({"metrics": {"revenue": {"when": {"event": []}}}}, "when: 'event' must be"),
        ({"metrics": {"revenue": {"value": 1}}}, "value, the name of a field"),
        ({"metrics": {"revenue": {"cap": 0}}}, "cap must be above 0"),
        ({"metrics": {"revenue": {"guardrail": -0.1}}}, "the most that it may get worse"),
        ({"metrics": {"revenue": {"guardrail": 1}}, "estimator": "ipw"}, "needs comparisons"),
        ({"metrics": {"revenue": {"goal": "maximize"}}, "goal": "minimize"}, "give it once"),
    ],
)
def test_a_bad_setting_is_refused_by_name(settings, cause):
    with pytest.raises(InvalidDesign, match=cause):
        make(**settings)


def sliced_report():
    arms, revenue, vectors = random_log(rng_for(0), 300)
    experiment = make(segments=True, policies=["first"])
    rewards = {"revenue": revenue, "wait": revenue**2}
    policies = {"first": [0] * 300}
    experiment.update_many(arms, rewards, vectors, segments=np.arange(300) % 2, policies=policies)
    return experiment.report()


@pytest.mark.parametrize("table", ["arms", "contrasts", "comparisons", "policies", "segments"])
def test_naming_the_primary_metric_gives_the_frame_that_naming_none_does(table):
    report = sliced_report()
    frame = report.to_frame(table, metric="revenue")
    assert len(frame) and frame.equals(report.to_frame(table))


@pytest.mark.parametrize("table", ["policies", "segments"])
def test_another_metric_does_not_get_the_primary_ones_numbers(table):
    with pytest.raises(InvalidDesign, match=f"{table} are of the primary metric, 'revenue'"):
        sliced_report().to_frame(table, metric="wait")
