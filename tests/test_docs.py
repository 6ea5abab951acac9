"""Every code block in the README and the docs runs, and so does every example."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from streaming_ci._events import Checker
from streaming_ci.connectors._config import load_config
from streaming_ci.connectors._events import EventReader
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
DOCS_BROKER = "localhost:9092"
# The tests cannot run inside themselves, and no test is timed, so those two only load.
MAKE = {
    "demo": "make demo",
    "test": f"PYTEST_ADDOPTS='--collect-only -qq -n0 {ROOT / 'tests' / 'core'}' make test",
    "bench": f"PYTHONPATH={ROOT} python -c 'import benchmarks.__main__' && make -n bench",
}


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture
def broker_address(request):
    """The test broker with the topic that the docs write to, cleared afterwards."""
    address = request.getfixturevalue("own_broker").address
    admin = AdminClient({"bootstrap.servers": address})
    before = set(admin.list_topics(timeout=30).topics)
    admin.create_topics([NewTopic("events", 1, 1)])["events"].result()
    yield address
    made = [name for name in admin.list_topics(timeout=30).topics.keys() - before if name[0] != "_"]
    for answer in admin.delete_topics(made).values():
        answer.result()
    for answer in admin.delete_consumer_groups(["streaming-ci"]).values():
        answer.result()


def run_shell(text, folder, address):
    for line in text.splitlines():
        if line.startswith("make "):
            line = f"{MAKE[line.split()[1]]} -f {ROOT / 'Makefile'} -o .venv/base -o .venv/dev"
        elif line.startswith("streaming-ci study"):
            line += " --runs 4 --horizon 200"
        elif line.startswith("python examples/reproduce_paper.py"):
            line += " --runs 6 --horizon 200"
        elif "--topic" in line:
            line += f" --bootstrap-servers {address}"
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        done = subprocess.run(["bash", "-c", line], cwd=folder, env=os.environ | {"PATH": path})
        assert done.returncode == 0, line


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_code_blocks_run(page, tmp_path, monkeypatch, request):
    uses_kafka = any(re.search("--topic|connectors.kafka", text) for _, text in blocks(page))
    address = request.getfixturevalue("broker_address") if uses_kafka else DOCS_BROKER
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / ".venv").symlink_to(sys.prefix)
    quickstart = tmp_path / "examples" / "quickstart.toml"
    quickstart.write_text(quickstart.read_text().replace(DOCS_BROKER, address))
    monkeypatch.setenv("KAFKA_PASSWORD", "secret")
    names, config = {}, None
    for language, text in blocks(page):
        if language == "python":
            exec(text.replace(DOCS_BROKER, address), names)
        elif language == "sh":
            run_shell(text, tmp_path, address)
        elif language == "toml":
            config = load_config(tomllib.loads(text))
        else:
            assert language == "json"
            for event in map(json.loads, text.splitlines()):
                checker = Checker(config.experiments[event["experiment"]].design)
                EventReader(checker, config.fields, joined=True).read(event, 0, 0, 0)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], anchor


@pytest.mark.parametrize(
    "name", ["direct_contrast", "mixture_value", "average_derivative", "own_score"]
)
def test_an_example_comes_near_its_truth(name):
    output = subprocess.check_output([sys.executable, ROOT / "examples" / f"{name}.py"], text=True)
    truth = float(re.search(r"truth: (\S+)", output)[1])
    estimate, stderr = map(float, re.search(r"estimate=(\S+), stderr=(\S+),", output).groups())
    assert abs(estimate - truth) < 4 * stderr < truth * 3
