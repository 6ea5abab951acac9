import json
import sys

import pytest

from streaming_ci.connectors.cli import main


class Outcome:
    def __init__(self, code, out, err):
        self.code, self.out, self.err = code, out, err

    @property
    def report(self):
        assert self.code == 0, self.err
        return json.loads(self.out.splitlines()[-1])

    def refused(self, *parts):
        """It exited as for bad input, with no result and a message that holds each part."""
        return self.code == 2 and not self.out and all(part in self.err for part in parts)

    def __repr__(self):
        return f"exit {self.code}: {self.err}{self.out[:300]}"


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs the command line in this process."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["streaming-ci", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Outcome(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def analyze(cli, tmp_path):
    """Analyses a log given as text or bytes."""

    def run(content, *arguments):
        path = tmp_path / "log"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return cli("analyze", path, "--json", *arguments)

    return run
