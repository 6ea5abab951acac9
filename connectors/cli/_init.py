"""`streaming-ci init`."""

import shlex
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import printable

from ._terminal import note, open_file, progress_bar


def init(
    logs: Annotated[list[str], typer.Argument(metavar="LOG...", help="Files, folders or globs.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The config to write.")] = Path(
        "streaming-ci.toml"
    ),
    name: Annotated[
        str | None, typer.Option(help="The one experiment or flag to write it for.")
    ] = None,
) -> None:
    """Write a first config for an export of events, or for a table of users."""
    from .._config import load_config
    from .._files import log_files
    from ._drafting import draft_config

    if output.exists():
        raise InvalidDesign(f"{output} exists already; name another file with --output")
    if "-" in logs:
        raise InvalidDesign("init needs files, since a config goes by their names")
    files = log_files(logs)
    with progress_bar("Reading", 2 * sum(file.size or 0 for file in files)) as progress:
        draft = draft_config(files, name, note, progress)
    load_config(tomllib.loads(draft.text), "analyze")
    with open_file(output, "xb") as config:
        config.write(draft.text.encode())
    for remark in draft.remarks:
        note(remark)
    if len(draft.files) < len(files):
        logs = [file.name for file in draft.files]
    command = shlex.join(["streaming-ci", "analyze", *logs, "--config", str(output), *draft.flags])
    print(
        printable(f"Wrote {output}. Check its guesses, and then run:"), printable(command), sep="\n"
    )
