"""The two promises: the public surface, and what earlier releases stored."""

import base64
import dataclasses
import importlib
import json
import pickle
import re

import numpy as np
import pytest
from river import bandit, proba

from streaming_ci import Experiment, RewardJoin
from streaming_ci.river import FlooredPolicy
from tests.support import DATA, ROOT, as_of, assert_close, random_log, rng_for

SAVED = json.loads((DATA / "format1" / "experiments.json").read_text())
OBJECTS = {
    f"{name} in {folder}": case
    for folder in ("format2", "format3")
    for name, case in json.loads((DATA / folder / "objects.json").read_text()).items()
}
PICKLES = json.loads((DATA / "pickles1.json").read_text())
SURFACE = re.findall(
    r"^\| `(streaming_ci[\w.]*)` \| (.*) \|$",
    (ROOT / "docs" / "reference" / "compatibility.md").read_text(),
    re.MULTILINE,
)


@pytest.mark.parametrize("case", SAVED["cases"], ids=lambda case: case["name"])
def test_an_experiment_saved_in_format_1_opens_and_goes_on(case):
    experiment = Experiment.from_json(case["saved"])
    predictions = SAVED["predictions"] if case["name"] == "predictions" else None
    experiment.update_many(*SAVED["rest"], predictions=predictions)
    report = experiment.report().to_dict()
    assert (report["comparisons"], report["decision"]) == ([], None)
    assert Experiment.from_json(experiment.to_json()).report() == experiment.report()
    for table in ("arms", "contrasts"):
        for row, wanted in zip(report[table], case[table], strict=True):
            assert_close({key: row[key] for key in wanted}, wanted)


def test_an_experiment_that_began_in_format_1_keeps_its_rules_for_lopsided_rewards():
    saved = json.loads(Experiment(range(3), 600).to_json())
    for part, keys in (
        ("design", ("goal", "tolerance")),
        ("state", ("began_in", "pooled", "pairs")),
    ):
        saved[part] = {key: value for key, value in saved[part].items() if key not in keys}
    old = Experiment.from_json(Experiment.from_json(json.dumps(saved | {"format": 1})).to_json())
    student, new = Experiment(range(3), 600, interval="student"), Experiment(range(3), 600)
    arms, rewards, vectors = random_log(rng_for(0), 600)
    for experiment in (old, student, new):
        experiment.update_many(arms, np.exp(2 * rewards), vectors)
    assert_close(old.report().to_dict()["arms"], student.report().to_dict()["arms"])
    assert old.estimate(1).upper < new.estimate(1).upper - 0.01
    assert old.compare(1).estimate is None


@pytest.mark.parametrize("case", PICKLES, ids=lambda case: case["name"])
def test_a_pickle_of_release_1_opens(case):
    experiment, report, *results = pickle.loads(base64.b64decode(case["pickle"]))
    assert results == [experiment.estimate("b"), experiment.contrast("b"), experiment.anytime("b")]
    assert (report.arms, report.counts) == (experiment.report().arms, experiment.report().counts)
    assert report.warnings[0].code in str(report)
    assert report.to_dict()["decision"] is None


@pytest.mark.parametrize("name", OBJECTS)
def test_what_was_saved_since_format_2_ends_like_a_run_with_no_break(name):
    case = OBJECTS[name]
    if "pickle" not in case:  # it has a river policy
        opened = [FlooredPolicy.from_json(case["saved"], bandit.ThompsonSampling(proba.Beta()))]
    else:
        unpickled, report = pickle.loads(base64.b64decode(case["pickle"]))
        assert report.to_dict()["step"] == unpickled.report().step > 0
        opened = [type(unpickled).from_json(case["saved"]), unpickled]
    for each in opened:
        for method, arguments in case["rest"]:
            getattr(each, method)(**arguments)
        assert_close(as_of(case["report"], each.report().to_dict()), case["report"])


@pytest.mark.parametrize(("module", "names"), SURFACE, ids=[module for module, _ in SURFACE])
def test_the_listed_surface_is_the_exported_one(module, names):
    assert len(SURFACE) == 5
    assert sorted(importlib.import_module(module).__all__) == sorted(re.findall(r"`(\w+)`", names))


def test_a_pending_id_that_format_2_kept_as_written_still_finds_its_reward():
    join = RewardJoin(Experiment(["a", "b"], 9), reward_window=60, default_reward=0)
    join.assign("first", "a", [0.5, 0.5], timestamp=0)
    join.reward("second", 5, timestamp=0)
    text = join.to_json().replace('"first"', '"17.0"').replace('"second"', '"18.0"')
    opened = RewardJoin.from_json(json.dumps(json.loads(text) | {"format": 2}))
    opened.reward("17.0", 3, timestamp=1)
    opened.assign("18.0", "b", [0.5, 0.5], timestamp=1)
    assert [row.sample_mean for row in opened.report().arms] == [3, 5]


def plain(value):
    if isinstance(value, Exception):
        return str(value)
    if dataclasses.is_dataclass(value):
        return {each.name: plain(getattr(value, each.name)) for each in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return list(map(plain, value)) if isinstance(value, list | tuple) else value


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=f"{name} in {folder}")
        for folder in ("format1", "format2", "format3")
        for name, case in json.loads((DATA / folder / "pickles.json").read_text()).items()
    ],
)
def test_a_released_pickle_of_each_public_class_opens_and_goes_on(case):
    opened = pickle.loads(base64.b64decode(case["pickle"]))
    for method, arguments in case["calls"]:
        getattr(opened, method)(*arguments)
    found = plain(opened if case["read"] is None else getattr(opened, case["read"])())
    assert_close(as_of(case["result"], found), case["result"])
