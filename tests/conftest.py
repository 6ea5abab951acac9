import pytest


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run simulations and faults at full size")


@pytest.fixture(scope="session")
def full(request):
    return request.config.getoption("--full")
