"""The two promises: the public surface, and what earlier releases stored."""

import base64
import importlib
import json
import pickle
import re

import pytest

from streaming_ci import Experiment
from tests.support import DATA, ROOT, assert_close

SAVED = json.loads((DATA / "format1" / "experiments.json").read_text())
PICKLES = json.loads((DATA / "pickles1.json").read_text())
SURFACE = re.findall(
    r"^\| `(streaming_ci[\w.]*)` \| (.*) \|$",
    (ROOT / "docs" / "compatibility.md").read_text(),
    re.MULTILINE,
)


@pytest.mark.parametrize("case", SAVED["cases"], ids=lambda case: case["name"])
def test_an_experiment_saved_in_format_1_opens_and_goes_on(case):
    experiment = Experiment.from_json(case["saved"])
    predictions = SAVED["predictions"] if case["name"] == "predictions" else None
    experiment.update_many(*SAVED["rest"], predictions=predictions)
    report = experiment.report().to_dict()
    for table in ("arms", "contrasts"):
        for row, wanted in zip(report[table], case[table], strict=True):
            assert_close({key: row[key] for key in wanted}, wanted)


@pytest.mark.parametrize("case", PICKLES, ids=lambda case: case["name"])
def test_a_pickle_of_release_1_opens(case):
    experiment, report, *results = pickle.loads(base64.b64decode(case["pickle"]))
    assert results == [experiment.estimate("b"), experiment.contrast("b"), experiment.anytime("b")]
    assert (report.arms, report.counts) == (experiment.report().arms, experiment.report().counts)
    assert report.warnings[0].code in str(report)


@pytest.mark.parametrize(("module", "names"), SURFACE, ids=[module for module, _ in SURFACE])
def test_the_listed_surface_is_the_exported_one(module, names):
    assert len(SURFACE) == 5
    assert sorted(importlib.import_module(module).__all__) == sorted(re.findall(r"`(\w+)`", names))
