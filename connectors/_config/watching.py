"""Following a config that is edited while a worker runs."""

import contextlib
import logging
import time
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import listing

from .files import contents_of
from .loading import Config, ConfigSource, load_config

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.0


class ConfigWatch:
    """`config` is the last good one, and `problem` says why a later edit was not taken."""

    def __init__(self, source: ConfigSource) -> None:
        self._path = None if isinstance(source, Mapping) else Path(source).absolute()
        self._seen = self._loaded = self._contents()
        self.config = load_config(source)
        self.problem: str | None = None
        self._next_look = 0.0

    def look(self) -> None:
        if self._path is None or time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _LOOK_SECONDS
        before, self._seen = self._seen, self._contents()
        # Only what has stood for a moment, since a file may be half written.
        if before != self._seen or self._seen == self._loaded:
            return
        try:
            config, problem = load_config(self._path), None
            _check_same_reading(self.config, config)
        except InvalidDesign as error:
            config, problem = self.config, str(error)
        if self._contents() == self._seen:
            self.config, self.problem, self._loaded = config, problem, self._seen
            if problem is None:
                log.info("Took the changed config.")
            else:
                log.error(
                    "The changed config was not taken, and the last good one stays: %s", problem
                )

    def _contents(self) -> dict[Path, bytes] | None:
        with contextlib.suppress(InvalidDesign):
            return None if self._path is None else contents_of(self._path)
        return None


def _check_same_reading(old: Config, new: Config) -> None:
    """Names only, since a value may be a secret."""
    changed = [
        f"{table}.{each.name}"
        for table in ("kafka", "fields")
        for each in fields(getattr(old, table))
        if getattr(getattr(old, table), each.name) != getattr(getattr(new, table), each.name)
    ]
    changed += ["http"] * (old.http != new.http)
    if changed:
        raise InvalidDesign(f"{listing(changed)} cannot change while the worker runs; restart it")
