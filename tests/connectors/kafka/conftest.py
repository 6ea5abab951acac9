import contextlib
import os

import pytest

from tests.broker import Broker, Unavailable

from .kit import Kit


@contextlib.contextmanager
def started(**options):
    try:
        with Broker(**options) as broker:
            yield broker
    except Unavailable as reason:
        required = os.environ.get("STREAMING_CI_REQUIRE_KAFKA") == "1"
        (pytest.fail if required else pytest.skip)(f"no Kafka broker: {reason}")


@pytest.fixture(scope="session")
def own_broker():
    """One that tests may restart, with a SASL over TLS listener too."""
    with started(secure=True) as broker:
        yield broker


@pytest.fixture(scope="session")
def address(request):
    return (
        os.environ.get("STREAMING_CI_TEST_KAFKA") or request.getfixturevalue("own_broker").address
    )


@pytest.fixture(params=["kafka-python", "confluent"])
def client(request):
    return request.param


@pytest.fixture
def kit(address, client, tmp_path):
    with Kit(address, client, tmp_path) as kit:
        yield kit


@pytest.fixture
def own_kit(own_broker, client, tmp_path):
    with Kit(own_broker.address, client, tmp_path) as kit:
        yield kit
