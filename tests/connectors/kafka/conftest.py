import contextlib
import os

import pytest

from tests.broker.relay import Relay

from .kit import Kit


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


@pytest.fixture
def relay(own_broker):
    with contextlib.closing(Relay(own_broker)) as relay:
        yield relay
