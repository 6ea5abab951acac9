"""A lock that no interrupt can leave held, between threads and between gevent's greenlets."""

import _thread
import contextlib
import functools
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

Owner = TypeVar("Owner")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PAUSE_SECONDS = 0.001


class DeferredCall(NamedTuple):
    """A method's call that waits for its owner's lock to be free."""

    owner: Any
    make_on: Callable[[Any], None]  # the owner, or a copy of it


class Lock:
    """Is taken by the `locked` methods of an object, and may be taken again by its holder.

    A `with` block is sure to let go only of a lock that is built in, since an interrupt may come in
    an `__exit__` that is written in Python. gevent puts such a lock in the place of `threading`'s.
    """

    def __init__(self) -> None:
        self.among_threads: Any = _thread.RLock()
        self.holder = threading.get_ident()  # which gevent makes that of a greenlet
        self.deferred: deque[DeferredCall] = deque()

    def is_held(self) -> bool:
        """Whether the caller has it already."""
        return bool(self.among_threads._is_owned()) and self.holder == threading.get_ident()

    def deferred_by(self, owner: Any) -> list[DeferredCall]:
        return [call for call in tuple(self.deferred) if call.owner is owner]

    def make_deferred_calls(self) -> None:
        while self.deferred and not self.is_held():
            call = None
            with contextlib.suppress(IndexError):  # another thread may have taken it
                call = self.deferred.popleft()
            if call is not None:
                call.make_on(call.owner)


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
        try:
            with lock.among_threads:
                lock.holder = caller
                return method(self, *args, **kwargs)
        finally:
            if lock.deferred:
                lock.make_deferred_calls()

    return run


def changing(
    method: Callable[Concatenate[Owner, Arguments], None],
) -> Callable[Concatenate[Owner, Arguments], None]:
    """Run a method under its object's `_lock`, but never in the middle of another that has it.

    A call that comes then, as from a signal's handler, is made as soon as the other has ended.
    """
    under_lock = locked(method)

    @functools.wraps(method)
    def run(self: Any, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        if self._lock.is_held():
            call = DeferredCall(self, lambda owner: under_lock(owner, *args, **kwargs))
            self._lock.deferred.append(call)
        else:
            under_lock(self, *args, **kwargs)

    return run
