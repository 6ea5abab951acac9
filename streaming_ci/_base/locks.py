"""A lock that no interrupt can leave held, between threads and between gevent's greenlets."""

import _thread
import functools
import threading
import time
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

from .atomic import reentered

Owner = TypeVar("Owner")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PAUSE_SECONDS = 0.001


class Lock:
    """Is taken by the `locked` methods of an object, and may be taken again by its holder.

    A `with` block is sure to let go only of a lock that is built in, since an interrupt may come in
    an `__exit__` that is written in Python. gevent puts such a lock in the place of `threading`'s.
    """

    def __init__(self) -> None:
        self.among_threads: Any = _thread.RLock()
        self.holder = threading.get_ident()  # which gevent makes that of a greenlet

    def is_held(self) -> bool:
        """Whether the caller has it already."""
        return bool(self.among_threads._is_owned()) and self.holder == threading.get_ident()


def locked(
    method: Callable[Concatenate[Owner, Arguments], Result],
) -> Callable[Concatenate[Owner, Arguments], Result]:
    """Run a method under its object's `_lock`."""

    @functools.wraps(method)
    def run(self: Any, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        lock = self._lock
        caller = threading.get_ident()
        # Another greenlet of this thread has it if a user's code, such as a regressor, gave way.
        while lock.holder != caller and lock.among_threads._is_owned():
            time.sleep(_PAUSE_SECONDS)
        with lock.among_threads:
            lock.holder = caller
            return method(self, *args, **kwargs)

    return run


def changing(
    method: Callable[Concatenate[Owner, Arguments], Result],
) -> Callable[Concatenate[Owner, Arguments], Result]:
    """Run a method under its object's `_lock`, but never in the middle of another that has it."""
    under_lock = locked(method)

    @functools.wraps(method)
    def run(self: Any, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if self._lock.is_held():
            raise reentered()
        return under_lock(self, *args, **kwargs)

    return run
