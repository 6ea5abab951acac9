import pytest

from tests.support import command


@pytest.fixture
def cli():
    return command


@pytest.fixture
def analyze(cli, tmp_path):
    """Analyses a log given as text or bytes."""

    def run(content, *arguments):
        path = tmp_path / "log"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return cli("analyze", path, "--json", *arguments)

    return run
