import contextlib
import os

import pytest

from tests.broker.relay import Relay

from .kit import CLIENTS, Kit


@pytest.fixture(scope="session")
def address(request):
    return os.environ.get("STREAMING_CI_TEST_KAFKA") or request.getfixturevalue("broker").address


@pytest.fixture(params=CLIENTS)
def either_client(request):
    return request.param


@pytest.fixture
def client(either_client):
    return either_client


@pytest.fixture
def kit(address, client, tmp_path):
    with Kit(address, client, tmp_path) as kit:
        yield kit


@pytest.fixture
def own_kit(broker, client, tmp_path):
    """On our own broker, even where the others use one that was given."""
    with Kit(broker.address, client, tmp_path) as kit:
        yield kit


@pytest.fixture
def relay(broker):
    with contextlib.closing(Relay(broker)) as relay:
        yield relay
