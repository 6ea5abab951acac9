"""Changing state so that no interrupt can leave it half changed.

An interrupt is an exception from a signal's handler, such as Ctrl-C or a request's timeout. It may
come between any two steps of Python code, in a `finally` block too. So a change is first worked out
with nothing touched, and then made by `at_once`. There is never anything to clean up.
"""

import _thread
from collections import deque
from itertools import starmap
from operator import call
from typing import Any

# A function and its arguments, such as (setattr, self, "step", 7) or (rows.append, row). The
# function must be built in, and must neither fail nor call any Python code.
Write = tuple[Any, ...]
Writes = tuple[Write, ...]

_exhaust = deque[Any](maxlen=0).extend


def at_once(writes: Writes) -> None:
    """Make all the writes, or none if interrupted.

    They run inside one built-in call, and Python runs a handler only between its own instructions.
    """
    _exhaust(starmap(call, writes))


class Underway(_thread.RLock):  # type: ignore[misc]
    """True inside its `with` block. Unlike a flag, it cannot be left set by an interrupt.

    A handler that calls the library may find a change worked out and not yet made. It may read,
    but a change of its own would be overwritten when the handler returns.
    """

    __bool__ = _thread.RLock._is_owned  # type: ignore[attr-defined]


def reentered() -> RuntimeError:
    """The error for a call that finds a change underway, and needs to make one."""
    return RuntimeError(
        "this call came in the middle of another on the same experiment, as from a "
        "signal's handler; let the handler raise or set a flag, and make the call afterwards"
    )
