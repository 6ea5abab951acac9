"""What Experiment accepts, refuses and leaves absent."""

import copy
import json
import math
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

from streaming_ci import Estimate, Experiment, Interval, InvalidDesign, InvalidEvent
from streaming_ci._base.stored import FORMAT
from tests.support import assert_close, random_log, rng_for

EVEN = [0.5, 0.5]
BAD_EVENTS = [
    (("a", math.nan, EVEN), "reward is NaN"),
    (("a", math.inf, EVEN), "reward is infinite"),
    (("a", 10**400, EVEN), "reward is infinite"),
    (("a", 1e51, EVEN), "beyond the limit"),
    (("a", "1", EVEN), "reward must be a number"),
    (("a", None, EVEN), "reward must be a number"),
    (("a", 2.5, EVEN), "outside reward_bounds"),
    (("z", 1, EVEN), "unknown arm 'z'"),
    ((None, 1, EVEN), "unknown arm None"),
    (("a", 1, [1.0]), "length 1, but there are 2 arms"),
    (("a", 1, [0.5, 0.25, 0.25]), "length 3"),
    (("a", 1, {"a": 0.5}), "no value for arm 'b'"),
    (("a", 1, {"a": 0.5, "b": 0.5, "z": 0}), "unknown arm 'z'"),
    (("a", 1, [-0.0005, 1.0]), "negative"),
    (("a", 1, [1.0005, 0.0]), "above 1"),
    (("a", 1, [0.5, 0.49]), "sum to 0.99"),
    (("a", 1, [50, 50]), "not percentages"),
    (("a", 1, [0.5, math.nan]), "propensity is NaN"),
    (("a", 1, [0.0, 1.0]), "cannot be zero"),
    (("a", 1, [1e-31, 1.0]), "below 1e-30"),
    (("a", 1, ["0.5", "0.5"]), "propensity must be a number"),
    (("a", 1, 0.5), "only the chosen arm's propensity"),
]


def started(**settings):
    experiment = Experiment(["a", "b"], 100, **settings)
    experiment.update_many(list("abab"), [1, 0, 0.5, 1], [EVEN] * 4)
    return experiment


@pytest.mark.parametrize(("event", "cause"), BAD_EVENTS, ids=[cause for _, cause in BAD_EVENTS])
def test_a_bad_event_is_refused_by_name_and_changes_nothing(event, cause):
    experiment = started(reward_bounds=(0, 2))
    before = experiment.to_json()
    with pytest.raises(InvalidEvent, match=cause):
        experiment.update(*event)
    with pytest.raises(InvalidEvent, match=f"index 1: .*{cause}"):
        experiment.update_many(*zip(("b", 1, EVEN), event, strict=True))
    with pytest.raises(InvalidEvent, match=f"index 0: .*{cause}"):
        experiment.update_many(*([part] for part in event))
    assert experiment.to_json() == before


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"arms": ["a"]}, "at least two"),
        ({"arms": "ab"}, "list of labels"),
        ({"arms": {"a", "b"}}, "list of labels"),
        ({"arms": [2, "2"]}, "twice"),
        ({"arms": [0.5, 1.5]}, "strings or integers"),
        ({"arms": range(10**9)}, "more than 1,000 arms"),
        ({"horizon": 0}, "horizon"),
        ({"horizon": 2.5}, "horizon"),
        ({"horizon": True}, "horizon"),
        ({"floor_decay": 1}, "floor_decay"),
        ({"level": 95}, "level"),
        ({"level": math.nan}, "level"),
        ({"baseline": "z"}, "baseline: unknown arm"),
        ({"reward_bounds": (1, 1)}, "low below high"),
        ({"reward_bounds": (0, math.inf)}, "finite"),
        ({"estimator": "aipv"}, "did you mean 'aipw'"),
        ({"weights": "twopoint"}, "did you mean 'two_point'"),
        ({"estimator": "sample_mean", "weights": "two_point"}, "takes no weights"),
        ({"estimator": "w_decorrelation"}, "needs a ridge"),
        ({"estimator": "w_decorrelation", "ridge": 1, "weights": "constant"}, "takes no weights"),
        ({"ridge": 1}, "belongs to"),
        ({"estimator": "ipw", "prior_mean": 1}, "no prior_mean"),
        ({"estimator": "ipw", "interval": "wilson"}, "does not fit"),
        ({"weights": lambda t, horizon, e: 0.5}, "must be 1 at the horizon"),
        ({"weights": lambda t, horizon, e: 1.0}, "below 1"),
        ({"weights": lambda t, horizon, e: float(t == horizon)}, "at least 1/"),
        ({"weights": lambda t: 1}, "raised TypeError"),
    ],
)
def test_a_bad_setting_is_refused_by_name(settings, cause):
    with pytest.raises(InvalidDesign, match=cause):
        Experiment(**{"arms": ["a", "b"], "horizon": 10} | settings)


def test_a_rate_that_goes_wrong_midway_refuses_the_whole_call():
    def rate(t, horizon, e):
        return 0.0 if t == 7 else 1 / (horizon - t + 1)

    experiment = started(weights=rate)
    before = experiment.to_json()
    with pytest.raises(InvalidDesign, match=r"weights\(7, 100, 0.5\)"):
        experiment.update_many(list("abab"), [1] * 4, [EVEN] * 4)
    assert experiment.to_json() == before
    with pytest.raises(InvalidDesign, match="pass weights="):
        Experiment.from_json(before)
    assert Experiment.from_json(before, weights=rate).report() == experiment.report()


def test_columns_of_different_lengths_are_refused():
    with pytest.raises(InvalidEvent, match="2 arms, 1 rewards, 2 propensities"):
        started().update_many(["a", "b"], [1], [EVEN, EVEN])


def test_predictions_go_on_every_event_or_none():
    with pytest.raises(InvalidEvent, match="earlier events had none"):
        started().update("a", 1, EVEN, predictions=[0, 0])
    experiment = Experiment(["a", "b"], 10)
    with pytest.raises(InvalidEvent, match="prediction is NaN"):
        experiment.update("a", 1, EVEN, predictions=[0, math.nan])
    experiment.update("a", 1, EVEN, predictions={"b": 0, "a": 1})
    with pytest.raises(InvalidEvent, match="earlier events had them"):
        Experiment.from_json(experiment.to_json()).update_many(["a"], [1], [EVEN])
    with pytest.raises(InvalidEvent, match="takes no predictions"):
        Experiment(["a", "b"], 10, estimator="ipw").update("a", 1, EVEN, predictions=[0, 0])


def test_wilson_refuses_a_reward_that_is_not_zero_or_one():
    with pytest.raises(InvalidEvent, match="not 0 or 1"):
        started(interval="wilson")


def test_what_is_unknown_is_none():
    experiment = Experiment(["a", "b"], 100)
    experiment.update("a", 3.0, EVEN)
    assert experiment.estimate("a") == experiment.estimate("b") == Estimate()
    experiment.update("a", 4.0, EVEN)
    assert experiment.estimate("a").estimate == pytest.approx(5.0)
    assert experiment.estimate("a").lower is None
    experiment.update_many(list("a" + "b" * 20), [5] + [2] * 20, [EVEN] * 21)
    assert experiment.estimate("a").lower is not None
    assert experiment.estimate("b") == Estimate(2.0, 0.0, None, None)
    assert experiment.contrast("b", "a").upper is None
    assert experiment.anytime("a") == experiment.anytime("b") == Interval()


def test_auto_takes_wilson_only_while_rewards_are_clicks():
    experiment, methods = Experiment(["a", "b"], 100), []
    for arm, reward in zip("aabbb", [0, 0, 0, 1, 0.5], strict=True):
        experiment.update(arm, reward, EVEN)
        methods.append(experiment.report().interval)
        if methods[-1] == "wilson":
            assert experiment.estimate("a").lower == 0 < experiment.estimate("a").upper
    assert methods == ["student", "student", "student", "wilson", "student"]


def test_the_horizon_brings_the_p_value_and_later_events_only_count():
    arms, rewards, vectors = random_log(rng_for(0), 103)
    experiment = Experiment(range(3), 100)
    experiment.update_many(arms[:99], rewards[:99], vectors[:99])
    assert (experiment.done, experiment.contrast(1).p_value) == (False, None)
    experiment.update(arms[99], rewards[99], vectors[99])
    final = experiment.report()
    assert (experiment.done, final.status) == (True, "final")
    assert 0 < final.contrasts[0].p_value < 1
    experiment.update_many(arms[100:], rewards[100:], vectors[100:])
    assert (experiment.step, experiment.report().counts.beyond_horizon) == (100, 3)
    assert experiment.report().arms == final.arms


@pytest.mark.parametrize("frames", [pd, pl])
@pytest.mark.parametrize("prefix", ["", "p_"])
def test_frames_are_matched_by_column_name(frames, prefix):
    arms, rewards, vectors = random_log(rng_for(0), 200)
    labels = np.array(["a", "b", "c"])
    columns = {prefix + labels[arm]: vectors[:, arm] for arm in (2, 0, 1)}
    frame = frames.DataFrame({"arm": labels[arms].tolist(), "reward": rewards, **columns})
    from_frame, plain = Experiment(labels, 200), Experiment(labels, 200)
    from_frame.update_many(frame["arm"], frame["reward"], frame)
    plain.update_many(labels[arms], rewards, vectors)
    assert_close(from_frame.report().to_dict(), plain.report().to_dict())
    table = plain.report().to_frame("contrasts", library=frames.__name__)
    assert list(table["estimate"]) == [plain.contrast(arm).estimate for arm in "bc"]
    with pytest.raises(InvalidEvent, match="needs a column named for each"):
        plain.update_many(frame["arm"], frame["reward"], frame[["arm", "reward", f"{prefix}a"]])
    with pytest.raises(InvalidEvent, match="index 1: reward"):
        plain.update_many(["a", "b"], frames.Series([1.0, None]), vectors[:2])


def test_the_chosen_propensity_is_enough_for_a_weighted_average():
    arms, rewards, vectors = random_log(rng_for(0), 300)
    chosen = vectors[np.arange(300), arms]
    whole, partial = (
        Experiment(range(3), 300, estimator="weighted_average", weights="constant") for _ in "12"
    )
    whole.update_many(arms, rewards, vectors)
    partial.update_many(arms[:200], rewards[:200], chosen[:200])
    for event in zip(arms[200:], rewards[200:], chosen[200:], strict=True):
        partial.update(*event)
    for table in ("arms", "contrasts"):
        rows = (each.report().to_dict()[table] for each in (partial, whole))
        for found, wanted in zip(*rows, strict=True):  # only `partial` has comparisons to go by
            assert_close(found | {"verdict": None}, wanted | {"verdict": None})


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda saved: saved.update(format=FORMAT + 1), "newer release"),
        (lambda saved: saved.pop("format"), "no format version"),
        (lambda saved: saved["state"].pop("tally"), "'tally' is missing"),
        (lambda saved: saved["state"]["tally"].update(totals=[1]), "shape"),
        (lambda saved: saved["state"]["tally"].update(totals=[1, math.nan]), "finite"),
        (lambda saved: saved["state"].update(step=3), "do not add up"),
    ],
)
def test_a_damaged_save_is_refused(damage, cause):
    saved = json.loads(started().to_json())
    damage(saved)
    with pytest.raises(InvalidDesign, match=cause):
        Experiment.from_json(json.dumps(saved))


def test_a_copy_goes_its_own_way():
    original = started()
    duplicate = copy.deepcopy(original)
    duplicate.update("a", 1, EVEN)
    assert (original.step, duplicate.step) == (4, 5)


def test_labels_stay_text_in_the_terminal_and_in_a_notebook():
    report = Experiment(["<b>x</b>", "\x1b[2J"], 10, name="[red]\x07").report()
    assert "\x1b" not in str(report)
    assert "[red]\\x07" in str(report)
    assert "<td>&lt;b&gt;x&lt;/b&gt;</td>" in report._repr_html_()


def test_a_verdict_corrects_for_the_number_of_contrasts():
    arms, rewards, vectors = random_log(rng_for(8), 3000, 6)
    experiment = Experiment(range(6), 3000)
    experiment.update_many(arms, rewards - 0.26 * arms, vectors)
    rows = experiment.report().contrasts
    assert [row.verdict == "ahead" for row in rows] == [row.p_value < 0.01 for row in rows]
    assert any(0.01 < row.p_value < 0.05 for row in rows)


def test_importing_the_package_loads_no_connector():
    code = "import sys, streaming_ci; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    heavy = {"kafka", "river", "fastapi", "plotly", "matplotlib", "streaming_ci.connectors"}
    assert "streaming_ci" in loaded
    assert not loaded & heavy
