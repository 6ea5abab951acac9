"""Each kind of distribution, installed in a clean environment outside the checkout."""

import itertools
import json
import re
import shutil
import subprocess
import sys
import tomllib

import pytest

from tests.manual import blocks, lay_out, run_shell
from tests.support import DATA, ROOT

pytestmark = pytest.mark.long


def run(*arguments, cwd, code=0):
    done = subprocess.run(arguments, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == code, done.stderr
    return done.stdout + (done.stderr if code else "")


def lowest_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = itertools.chain(project["dependencies"], *project["optional-dependencies"].values())
    bounds = (re.match(r"([\w-]+).*?>=([\d.]+)", each) for each in listed)
    return "".join(f"{bound[1]}=={bound[2]}\n" for bound in bounds if bound)


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """Built from a copy of the working tree, committed so that it has a git address too."""
    copy = tmp_path_factory.mktemp("source")
    for name in ("streaming_ci", "connectors"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for action in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
        run(*git, *action, cwd=copy)
    run(sys.executable, "-m", "build", cwd=copy)
    (wheel,), (sdist,) = (copy.glob(f"dist/*.{ending}") for ending in ("whl", "tar.gz"))
    return {"wheel": wheel.as_uri(), "sdist": sdist.as_uri(), "git": f"git+{copy.as_uri()}"}


@pytest.mark.parametrize("kind", ["wheel", "sdist", "git", "oldest"])
def test_it_installs_and_runs(sources, kind, tmp_path, full, request):
    """The last kind is the wheel on the lowest version that it allows of each dependency."""

    def product(*arguments, code=0):
        return run(tmp_path / "env" / "bin" / "streaming-ci", *arguments, cwd=tmp_path, code=code)

    def install(requirement):
        pip = [sys.executable, "-m", "pip", "--python", tmp_path / "env"]
        run(*pip, "install", "--no-compile", "-c", "pins.txt", requirement, cwd=tmp_path)

    if kind != "wheel" and not full:
        pytest.skip("runs only with --full")
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    (tmp_path / "pins.txt").write_text(lowest_versions() if kind == "oldest" else "")
    install(sources.get(kind, sources["wheel"]))
    assert "--horizon" in product("analyze", "--help")
    assert "Ship c: it is the best arm" in product("demo")
    log = DATA / "low_signal.csv"
    assert json.loads(product("analyze", log, "--json"))["step"] == 1000
    assert "'streaming-ci[server]'" in product("analyze", log, "--html", "page.html", code=1)
    (package,) = tmp_path.glob("env/lib/*/site-packages/streaming_ci")
    assert (package / "py.typed").exists()
    assert not (package.parent / "connectors").exists()
    imports = "import streaming_ci.river, streaming_ci.connectors.kafka; from kafka.codec import *"
    codecs = "assert has_snappy() and has_lz4() and has_zstd()"
    run(tmp_path / "env" / "bin" / "python", "-c", f"{imports}; {codecs}", cwd=tmp_path)

    address = request.getfixturevalue("docs_broker")
    lay_out(tmp_path, tmp_path / "env", address)
    for language, text in blocks(ROOT / "README.md"):
        if language == "python":
            printed = run(tmp_path / "env" / "bin" / "python", "-c", text, cwd=tmp_path)
        elif language == "sh":
            printed = run_shell(text.replace("make test\n", ""), tmp_path, address)
        assert "(final)" in printed or "Ship c: it is the best arm" in printed, text

    install("streaming-ci[server,confluent,parquet,registry]" if full else "streaming-ci[server]")
    product("analyze", log, "--html", "page.html")
    assert "Traffic over time" in (tmp_path / "page.html").read_text()
    shutil.rmtree(tmp_path / "env")
