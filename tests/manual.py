"""Following the README and the docs, against a test broker."""

import contextlib
import os
import re
import shutil
import subprocess

from tests.support import ROOT, command

DOCS_BROKER = "localhost:9092"
# The tests cannot run inside themselves, and no test is timed, so those two only load.
MAKE = {
    "demo": "make demo",
    "test": f"PYTEST_ADDOPTS='--collect-only -qq -n0 {ROOT / 'tests' / 'core'}' make test",
    "bench": f"PYTHONPATH={ROOT} python -c 'import benchmarks.__main__' && make -n bench",
}


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def lay_out(folder, environment, address):
    """What the commands expect of a checkout, with `environment` as its .venv."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    (folder / ".venv").symlink_to(environment)
    for config in (folder / "examples").rglob("*.toml"):
        config.write_text(config.read_text().replace(DOCS_BROKER, address))


def run_shell(text, folder, address, installed=True):
    """Gives what the commands printed. Unless the `installed` product is the point, one that needs
    no shell runs in this process.
    """
    printed = ""
    for line in text.splitlines():
        if line.startswith("make "):
            line = f"{MAKE[line.split()[1]]} -f {ROOT / 'Makefile'} -o .venv/base -o .venv/dev"
        elif line.startswith("streaming-ci study"):
            line += " --runs 4 --horizon 200 --processes 1"
        elif line.startswith("streaming-ci plan"):
            line += " --floor-decays 0"
        elif line.startswith("python examples/reproduce_paper.py"):
            line += " --runs 6 --horizon 200"
        elif "--topic" in line:
            line += f" --bootstrap-servers {address}"
        if not installed and re.fullmatch(r"streaming-ci [\w ./,:=-]+", line):
            with contextlib.chdir(folder):
                outcome = command(*line.split()[1:])
            assert outcome.code == 0, f"{line}\n{outcome}"
            printed += outcome.out
            continue
        env = os.environ | {"PATH": f"{folder / '.venv' / 'bin'}{os.pathsep}{os.environ['PATH']}"}
        done = subprocess.run(
            ["bash", "-c", line], cwd=folder, env=env, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{line}\n{done.stderr}"
        printed += done.stdout
    return printed
