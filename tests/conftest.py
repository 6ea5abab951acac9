import contextlib
import os

import pytest
from confluent_kafka.admin import AdminClient

from tests.broker import Broker, Cluster, Unavailable


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run simulations and faults at full size")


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
def own_broker():
    """A broker that tests may restart, with a SASL over TLS listener too."""
    with needing_kafka(), Broker(secure=True) as broker:
        yield broker


@pytest.fixture(scope="module")
def cluster():
    with needing_kafka(), Cluster() as cluster:
        yield cluster


@pytest.fixture
def docs_broker(own_broker):
    """Its address. The topics and the group that the docs use are cleared afterwards."""
    admin = AdminClient({"bootstrap.servers": own_broker.address})
    before = set(admin.list_topics(timeout=30).topics)
    yield own_broker.address
    made = [name for name in admin.list_topics(timeout=30).topics.keys() - before if name[0] != "_"]
    for answer in admin.delete_topics(made).values():
        answer.result()
    groups = {each.group_id for each in admin.list_consumer_groups().result().valid}
    for group in groups & {"streaming-ci", "shop"}:
        admin.delete_consumer_groups([group])[group].result()
