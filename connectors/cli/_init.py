"""`streaming-ci init`."""

import shlex
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import printable

from ._terminal import note, open_file


def init(
    logs: Annotated[list[str], typer.Argument(metavar="LOG...", help="Files, folders or globs.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The config to write.")] = Path(
        "streaming-ci.toml"
    ),
) -> None:
    """Write a first config for an export of exposures and of what users did."""
    from .._config import load_config
    from .._files import find_parts, surveys_of
    from ._drafting import config_lines

    if output.exists():
        raise InvalidDesign(f"{output} exists already; name another file with --output")
    if "-" in logs:
        raise InvalidDesign("init needs files, since a config goes by their names")
    text = "\n".join(config_lines(surveys_of(find_parts(logs), note)))
    load_config(tomllib.loads(text), "analyze")
    with open_file(output, "xb") as file:
        file.write(text.encode())
    command = shlex.join(["streaming-ci", "analyze", *logs, "--config", str(output)])
    print(
        printable(f"Wrote {output}. Check its guesses, and then run:"), printable(command), sep="\n"
    )
