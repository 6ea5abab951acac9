"""The example alert rules, by Prometheus's own promtool."""

import json
import os
import re
import shutil
import subprocess

import pytest

from streaming_ci.connectors.http._metrics import _GAUGES
from tests.support import ROOT

RULES = ROOT / "examples" / "alerts.yml"
HEALTHY = {"ready": "1x99", "workers_alive": "1x99"}
TROUBLES = {
    "NoWorker": {"workers_alive": "0x99"},
    "NotReady": {"ready": "0x99"},
    "RegistryDown": {"registry_down": "1x99"},
    "FallingBehind": {"lag": "200000+1000x99"},
    "Rejecting": {'warnings{code="mostly_rejected"}': "1x99"},
    "Paused": {'warnings{code="paused"}': "1x99"},
    "ConfigRefused": {"config_refused": "1x99"},
    "Blocked": {"blocked": "1x99", "archived": "0x99", "too_early": "0x99"},
    "ManyPending": {"pending": "1900000x99"},
    "Winner": {'winner{arm="a"}': "1x99"},
    None: {
        'winner{arm="a"}': "1x99",
        "blocked": "1x99",
        "archived": "1x99",
        "lag": "900000-1000x99",
    },
}


def test_the_rules_use_real_metrics_and_each_is_explained():
    text, page = RULES.read_text(), (ROOT / "docs" / "guides" / "set-up-alerts.md").read_text()
    assert set(re.findall(r"streaming_ci_(\w+)", text)) <= _GAUGES.keys()
    for found in (text, page):
        assert re.findall(r"StreamingCi(\w+)", found) == list(filter(None, TROUBLES))


def test_each_trouble_sets_off_its_alert_and_no_other(tmp_path):
    if shutil.which("promtool") is None:
        required = os.environ.get("STREAMING_CI_REQUIRE_PROMTOOL") == "1"
        (pytest.fail if required else pytest.skip)("no promtool on the PATH")

    def case(alert, series):
        firing = [{"labels": f'{{alertname="StreamingCi{alert}"}}', "value": 1}] if alert else []
        query = 'count by (alertname) (ALERTS{alertstate="firing"})'
        given = [
            {"series": f"streaming_ci_{name}", "values": each}
            for name, each in (HEALTHY | series).items()
        ]
        test = {"expr": query, "eval_time": "90m", "exp_samples": firing}
        return {"interval": "1m", "input_series": given, "promql_expr_test": [test]}

    too_early = case(None, TROUBLES["Blocked"] | {"too_early": "1x99"})
    tests = [*(case(*each) for each in TROUBLES.items()), too_early]
    cases = {"rule_files": [str(RULES)], "tests": tests}
    (tmp_path / "cases.yml").write_text(json.dumps(cases))
    for arguments in (["check", "rules", RULES], ["test", "rules", tmp_path / "cases.yml"]):
        done = subprocess.run(["promtool", *arguments], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
