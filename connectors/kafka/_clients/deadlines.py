"""Deadlines that hold even where a client has no timeout, or ignores it."""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

from .errors import Interrupted
from .protocol import Closeable

C = TypeVar("C", bound=Closeable)
T = TypeVar("T")


class Timed(Generic[C]):
    """A client's object in a thread of its own, so that a caller can leave a call that is stuck.

    The same thread makes and closes it, and so never closes it in the middle of a call. It is not
    a pool's thread, since Python waits for those at exit.
    """

    def __init__(self, make: Callable[[], C]) -> None:
        self._calls: SimpleQueue[tuple[Callable[[C], Any], Future[Any]] | None] = SimpleQueue()
        self._closing = False
        self.thread = threading.Thread(
            target=self._serve, args=(make,), name="streaming-ci-client", daemon=True
        )
        self.thread.start()

    def call(self, action: Callable[[C], T], seconds: float, what: str) -> T:
        """The first call also raises what went wrong in making the object."""
        if self._closing:
            raise Interrupted("the connection is closed")
        answer: Future[T] = Future()
        self._calls.put((action, answer))
        if not wait([answer], seconds).done:
            self.close()
            raise Interrupted(f"no answer within {seconds:.0f} s while {what}")
        return answer.result()

    def close(self) -> None:
        """Returns at once. Join `thread` to wait for it."""
        self._closing = True
        self._calls.put(None)

    def _serve(self, make: Callable[[], C]) -> None:
        part = None
        for action, answer in iter(self._calls.get, None):
            try:
                part = make() if part is None else part
                answer.set_result(action(part))
            except Exception as error:
                answer.set_exception(error)
        with contextlib.suppress(Exception):  # nothing is left to do about a failed close
            if part is not None:
                part.close()
