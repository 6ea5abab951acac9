import os

import pytest

from tests.broker import Broker, Unavailable


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run simulations and faults at full size")


@pytest.fixture(scope="session")
def full(request):
    return request.config.getoption("--full")


@pytest.fixture(scope="session")
def own_broker():
    """A broker that tests may restart, with a SASL over TLS listener too."""
    try:
        with Broker(secure=True) as broker:
            yield broker
    except Unavailable as reason:
        required = os.environ.get("STREAMING_CI_REQUIRE_KAFKA") == "1"
        (pytest.fail if required else pytest.skip)(f"no Kafka broker: {reason}")
