"""Telling configs apart, and which of two is the older."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

import msgspec

from streaming_ci._base.paths import flattened
from streaming_ci._base.times import SECOND, now
from streaming_ci._design import Design
from streaming_ci._join import JoinRules

from ..._config import Config, ExperimentSettings

# A time that is further ahead than this is from a wrong clock, and would outrank every later edit.
_MOST_SKEW = 300 * SECOND


class ConfigVersion(msgspec.Struct, frozen=True):
    """What a config says of its experiments, and when a worker read it. This is stored."""

    digest: str
    read_at: int

    @classmethod
    def of(cls, config: Config, read_at: int) -> "ConfigVersion":
        tables = {name: table_digest(each) for name, each in config.experiments.items()}
        return cls(_digest([tables, sorted(config.archived)]), read_at)

    def is_older_than(self, saved: "ConfigVersion | None") -> bool:
        if saved is None or saved.digest == self.digest:
            return False
        return self.read_at < saved.read_at <= now() + _MOST_SKEW


def table_digest(settings: ExperimentSettings) -> str:
    """Stands for everything in an experiment's table."""
    return _digest([flat_settings(settings.design, settings.rules), settings.paths, settings.start])


def flat_settings(design: Design, rules: JoinRules) -> dict[str, Any]:
    seconds = None if rules.reward_window is None else f"{rules.window_seconds:.15g}s"
    return flattened({**design.save(), **asdict(rules), "reward_window": seconds})


def _digest(document: Any) -> str:
    text = json.dumps(document, sort_keys=True, default=str)
    return hashlib.blake2b(text.encode(), digest_size=6).hexdigest()
