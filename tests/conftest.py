import contextlib
import fcntl
import os
import pickle
import shutil
import signal
import tempfile
import zlib
from pathlib import Path

import pytest
from confluent_kafka.admin import AdminClient

from tests.broker import PROCESSES, Broker, Cluster, Unavailable
from tests.connectors.kafka.kit import CLIENTS

_SHARED = "STREAMING_CI_TEST_SHARED"  # a folder for all the processes of one run


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run simulations and faults at full size")


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        os.environ[_SHARED] = folder = tempfile.mkdtemp(prefix="streaming-ci-tests-")
        config.add_cleanup(lambda: _end_shared(Path(folder)))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    left_out = set() if config.getoption("--full") else set(_only_in_full(items))
    items[:] = [item for item in items if item not in left_out]
    config.hook.pytest_deselected(items=list(left_out))


def _only_in_full(items):
    """Large simulations, a small one's further cases, and a client where that is not the point."""
    seen = set()
    for item in items:
        if item.get_closest_marker("full_only"):
            yield item
        elif item.path.parent.name == "statistics" and "full" in item.fixturenames:
            yield from [item] if item.function in seen else []
            seen.add(item.function)
        elif "either_client" in item.fixturenames and not item.get_closest_marker("both_clients"):
            chosen = CLIENTS[zlib.crc32(item.originalname.encode()) % 2]
            yield from [item] if item.callspec.params["either_client"] != chosen else []


def _end_shared(folder):
    if saved := (folder / "broker").exists() and (folder / "broker").read_bytes():
        broker, pid = pickle.loads(saved)
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
        shutil.rmtree(broker.folder, ignore_errors=True)
    shutil.rmtree(folder)


@pytest.fixture(scope="session")
def full(request):
    return request.config.getoption("--full")


@contextlib.contextmanager
def needing_kafka():
    try:
        yield
    except Unavailable as reason:
        required = os.environ.get("STREAMING_CI_REQUIRE_KAFKA") == "1"
        (pytest.fail if required else pytest.skip)(f"no Kafka broker: {reason}")


@pytest.fixture(scope="session")
def broker():
    """One for the whole run, started by the first process that needs it."""
    with needing_kafka(), Path(os.environ[_SHARED], "broker").open("a+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(0)
        if saved := file.read():
            return pickle.loads(saved)[0]
        broker = Broker(secure=True, relays=PROCESSES).__enter__()
        pickle.dump((broker, broker.process.pid), file)
        return broker


@pytest.fixture
def own_broker():
    """One that the test may restart."""
    with needing_kafka(), Broker() as broker:
        yield broker


@pytest.fixture(scope="module")
def cluster():
    with needing_kafka(), Cluster() as cluster:
        yield cluster


@pytest.fixture
def docs_broker(broker):
    """Its address. The topics and the group that the docs use are cleared afterwards."""
    admin = AdminClient({"bootstrap.servers": broker.address})
    with Path(os.environ[_SHARED], "docs").open("w") as turn:
        fcntl.flock(turn, fcntl.LOCK_EX)  # since all pages use the same names
        yield broker.address
        _clear_docs(admin)


def _clear_docs(admin):
    others = "_", "test-", "format"
    made = [name for name in admin.list_topics(timeout=30).topics if not name.startswith(others)]
    for answer in admin.delete_topics(made).values():
        answer.result()
    groups = {each.group_id for each in admin.list_consumer_groups().result().valid}
    for group in groups & {"streaming-ci", "shop"}:
        admin.delete_consumer_groups([group])[group].result()
