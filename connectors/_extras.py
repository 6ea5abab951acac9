"""Optional dependencies."""

import importlib.util


class MissingExtra(ImportError):
    """A feature needs packages that are not installed."""


def require(extra: str, feature: str, *modules: str) -> None:
    if any(importlib.util.find_spec(module) is None for module in modules):
        raise MissingExtra(f"{feature} needs an extra: pip install 'streaming-ci[{extra}]'")
