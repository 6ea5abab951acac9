"""The two promises: the public surface, and what earlier releases stored."""

import importlib
import json
import re

import pytest

from streaming_ci import Experiment
from tests.support import DATA, ROOT, assert_close

SAVED = json.loads((DATA / "format1" / "experiments.json").read_text())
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


@pytest.mark.parametrize(("module", "names"), SURFACE, ids=[module for module, _ in SURFACE])
def test_the_listed_surface_is_the_exported_one(module, names):
    assert len(SURFACE) == 5
    assert sorted(importlib.import_module(module).__all__) == sorted(re.findall(r"`(\w+)`", names))
