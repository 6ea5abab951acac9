"""The modules that released pickles name, and that are gone."""

import functools
import importlib
import sys
from types import ModuleType

_PACKAGE = "streaming_ci"
# Each, and the one that now has what it held.
_MOVED = {
    "_errors": "_base.errors",
    "_join.reward_join": "_join",
    "_join.unit_join": "_join",
    "_moments": "_accumulator",
    "_scores": "_targets",
    "_weights": "_accumulator",
}


def keep_old_modules() -> None:
    """Let `pickle` find them. Each loads its successor only when it is asked for a name."""
    for old, new in _MOVED.items():
        module = ModuleType(f"{_PACKAGE}.{old}")
        vars(module)["__getattr__"] = functools.partial(_moved_to, new)
        sys.modules[module.__name__] = module


def _moved_to(home: str, name: str) -> object:
    if name.startswith("__"):  # tools ask every loaded module for these
        raise AttributeError(name)
    return getattr(importlib.import_module(f"{_PACKAGE}.{home}"), name)
