"""The modules that released pickles name, and that are gone."""

import functools
import importlib
import sys
from types import ModuleType

# Each, and the one that now has what it held.
_MOVED = {
    "_errors": "_base.errors",
    "_join.reward_join": "_join",
    "_join.unit_join": "_join",
    "_moments": "_accumulator",
    "_scores": "_targets",
    "_weights": "_accumulator",
}


def _moved_to(home: str, name: str) -> object:
    if name.startswith("__"):  # tools ask every loaded module for these
        raise AttributeError(name)
    return getattr(importlib.import_module(f"{__package__}.{home}"), name)


for _name, _home in _MOVED.items():
    _module = sys.modules[f"{__package__}.{_name}"] = ModuleType(f"{__package__}.{_name}")
    vars(_module)["__getattr__"] = functools.partial(_moved_to, _home)
