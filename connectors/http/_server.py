"""Serving the app from a thread."""

import contextlib
import socket
import threading
from collections.abc import Iterator

import uvicorn

from .._config import HttpSettings
from ._app import app_for
from ._board import Board


@contextlib.contextmanager
def serving(board: Board, settings: HttpSettings) -> Iterator[str]:
    """Gives the address, once it takes connections."""
    host, is_ipv6 = settings.host, ":" in settings.host
    try:
        family = socket.AF_INET6 if is_ipv6 else socket.AF_INET
        listener = socket.create_server((host, settings.port), family=family)
    except OSError as error:
        raise OSError(f"cannot listen on {host} port {settings.port}: {error.strerror}") from None
    # Connections inherit this. Without it, each answer on a kept connection waits 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    config = uvicorn.Config(
        app_for(board, settings.token),
        log_config=None,
        access_log=False,
        lifespan="off",
        timeout_graceful_shutdown=1,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    with listener:
        address = f"http://{f'[{host}]' if is_ipv6 else host}:{listener.getsockname()[1]}/"
        thread.start()
        try:
            yield address
        finally:
            server.should_exit = True
            thread.join(5)
