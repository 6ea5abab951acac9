"""Messages, progress and small parsers that the subcommands share."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import printable, quote


def note(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress_bar(title: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Gives a function that takes the amount done. Nothing is drawn without a terminal."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True, soft_wrap=True)
    with Progress(console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(escape(printable(title)), total=total)
        yield lambda done: bar.update(task, completed=done)


def open_file(path: Path, mode: str) -> IO[Any]:
    """A file that cannot be opened is the user's mistake, so it exits with 2."""
    try:
        return path.open(mode)
    except OSError as error:
        action = "read" if "r" in mode else "write"
        raise InvalidDesign(f"cannot {action} {path}: {error.strerror}") from None


def words(text: str | None) -> list[str] | None:
    return None if text is None else [word.strip() for word in text.split(",")]


def numbers(option: str, text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise InvalidDesign(
            f"{option} takes numbers with commas between, not {quote(text)}"
        ) from None


def given(**options: Any) -> dict[str, Any]:
    """The options that the user set."""
    return {name: value for name, value in options.items() if value is not None}
