"""Every code block in the README and the docs runs, and so does every example."""

import re
import runpy
import sys
import tomllib

import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from streaming_ci.connectors._config.loading import load_config
from tests.connectors.kafka.offline import reports_of
from tests.manual import DOCS_BROKER, blocks, lay_out, run_shell
from tests.support import ROOT
from tests.traffic import START

MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
SIMULATING = "validation", "analyze-an-export", "plan-and-run-a-race", "plan", "init", "analyze"


def anchor_of(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.long] * (page.stem in SIMULATING))
        for page in PAGES
        if blocks(page)
    ],
)
def test_the_code_blocks_run(page, tmp_path, monkeypatch, request):
    uses_kafka = any(re.search("--topic|connectors.kafka", text) for _, text in blocks(page))
    address = request.getfixturevalue("docs_broker") if uses_kafka else DOCS_BROKER
    if "EventLogger(" in page.read_text():  # which, unlike `simulate`, creates no topic
        admin = AdminClient({"bootstrap.servers": address})
        admin.create_topics([NewTopic("events", 1, 1)])["events"].result()
    lay_out(tmp_path, sys.prefix, address)
    monkeypatch.setenv("KAFKA_PASSWORD", "secret")
    names, config, printed = {}, None, ""
    for language, text in blocks(page):
        if language == "python":
            exec(text.replace(DOCS_BROKER, address), names)
        elif language == "sh":
            printed = run_shell(text, tmp_path, address, installed=False)
        elif language == "text":
            assert text in printed
        elif language == "toml":
            config = load_config(tomllib.loads(text))
        else:
            assert language == "json"
            reports, dead_letters = reports_of(config, text.encode().splitlines(), written=START)
            assert not dead_letters and any(each["step"] for each in reports.values())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text(), re.MULTILINE)
            assert anchor in map(anchor_of, headings), f"{path}#{anchor}"


def test_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in MANUAL if f"({page.relative_to(ROOT)})" not in readme] == []


@pytest.mark.parametrize(
    "name",
    ["direct_contrast", "mixture_value", "average_derivative", "own_score", "candidate_policy"],
)
def test_an_example_comes_near_its_truth(name, capsys):
    runpy.run_path(ROOT / "examples" / f"{name}.py", run_name="__main__")
    output = capsys.readouterr().out
    truth = float(re.search(r"truth: (\S+)", output)[1])
    estimate, stderr = map(float, re.search(r"estimate=(\S+), stderr=(\S+),", output).groups())
    assert abs(estimate - truth) < 4 * stderr < truth * 3
