"""Why a command or a worker stops, when the cause is not its input or its config."""

import importlib.util

START_OVER = "count again under a new group_id, with new state and estimates topics"


class BrokerError(RuntimeError):
    """Kafka cannot be reached, or does not let us in."""


class Refusal(RuntimeError):
    """Going on could give a wrong result. The saved state is as it was."""


class MissingExtra(ImportError):
    """A feature needs packages that are not installed."""


def require(extra: str, feature: str, *modules: str) -> None:
    if any(importlib.util.find_spec(module) is None for module in modules):
        raise MissingExtra(f"{feature} needs an extra: pip install 'streaming-ci[{extra}]'")
