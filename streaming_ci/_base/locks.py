"""A lock that also keeps signal handlers out, so that Ctrl-C cannot leave a change half made.

Python runs a handler between any two steps of the main thread, and has no way to put that off. So
while that thread holds such a lock, a stand-in takes each handler's place and notes the signal.
"""

import _signal  # type: ignore[import-not-found]  # `signal` wraps this, at ten times the cost
import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

Owner = TypeVar("Owner")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_NAMES = "SIGINT", "SIGTERM", "SIGALRM", "SIGHUP", "SIGQUIT", "SIGABRT", "SIGUSR1", "SIGUSR2"
_SIGNALS = [getattr(_signal, name) for name in _NAMES if hasattr(_signal, name)]
# Setting a handler undoes what a server or a library has set beneath Python, so that is put back.
_sigaction = ctypes.PyDLL(None).sigaction if os.name == "posix" else lambda *_: None
_actions = {number: ctypes.create_string_buffer(512) for number in _SIGNALS}


class _Handlers:
    def __init__(self) -> None:
        self._depth, self._stand_in = 0, self._note
        self._own: dict[int, Callable[..., Any]] = {}
        self._noted: list[tuple[int, Any]] = []

    def hold(self) -> None:
        if not self._depth:
            for number, handler in zip(_SIGNALS, map(_signal.getsignal, _SIGNALS), strict=True):
                if handler is not self._stand_in and callable(handler):
                    self._own[number] = handler
                    _replace(number, self._stand_in)
        self._depth += 1

    def let_go(self) -> None:
        self._depth -= 1
        if not self._depth:
            for number, handler in self._own.items():
                if _signal.getsignal(number) is self._stand_in:
                    _replace(number, handler)
            if self._noted:
                with contextlib.ExitStack() as each_in_turn:  # even if one before it raises
                    while self._noted:
                        each_in_turn.callback(self._note, *self._noted.pop())

    def _note(self, number: int, frame: Any) -> None:
        if self._depth:
            self._noted.append((number, frame))
        else:
            self._own[number](number, frame)


def _replace(number: int, handler: Callable[..., Any]) -> None:
    _sigaction(number, None, _actions[number])
    try:
        _signal.signal(number, handler)
    except ValueError:  # in a subinterpreter, where no handler runs
        pass
    finally:
        _sigaction(number, _actions[number], None)


_handlers = _Handlers()


class Lock:
    """It may be taken again by the thread that holds it."""

    def __init__(self) -> None:
        self.for_reading = threading.RLock()  # the same lock, where nothing is changed

    def __enter__(self) -> None:
        if threading.get_ident() == threading.main_thread().ident:
            _handlers.hold()
        self.for_reading.acquire()

    def __exit__(self, *_: object) -> None:
        self.for_reading.release()
        if threading.get_ident() == threading.main_thread().ident:
            _handlers.let_go()


def locked(
    method: Callable[Concatenate[Owner, Arguments], Result],
) -> Callable[Concatenate[Owner, Arguments], Result]:
    """Run a method under its object's `_lock`."""

    @functools.wraps(method)
    def run(self: Any, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with self._lock:
            return method(self, *args, **kwargs)

    return run
