"""The `streaming-ci` command. Each subcommand imports what it needs when it runs."""

import os
import sys
from typing import Annotated

import typer

from streaming_ci import __version__
from streaming_ci._base.errors import InvalidDesign, InvalidEvent

from .._failures import BrokerError, MissingExtra, Refusal
from ._analyze import analyze
from ._demo import demo
from ._init import init
from ._plan import plan
from ._run import check, run, serve
from ._simulate import simulate
from ._study import study
from ._terminal import note

__all__ = ["main"]

_app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (demo, plan, init, analyze, check, run, serve, simulate, study):
    _app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"streaming-ci {__version__}")
        raise typer.Exit


@_app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Valid confidence intervals for bandit experiments, updated event by event."""


def main() -> None:
    """Exit with 0 on success, 2 for bad input or settings, and 1 for any other failure."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _app(prog_name="streaming-ci")
    except (InvalidDesign, InvalidEvent) as error:
        note(f"error: {error}")
        sys.exit(2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (BrokerError, Refusal, MissingExtra, OSError) as error:
        note(f"error: {error}")
        sys.exit(1)
