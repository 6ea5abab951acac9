"""Keeping a worker away from a state that was saved under a newer config than its own.

Such a worker stays out of the group, or it would be given shards that it may not work on.
"""

import contextlib
import logging
import threading
import time

from streaming_ci._base.times import iso, now

from .._config import ConfigSource, ConfigWatch
from .._failures import Refusal
from ._clients import Cluster, Reader
from ._state import ConfigVersion, saved_progress

log = logging.getLogger(__name__)

_LOOK_SECONDS, _LOG_SECONDS = 0.5, 60.0


class VersionedWatch(ConfigWatch):
    """Follows a config, and knows its `version`. While it `is_superseded`, it may not be used."""

    def __init__(self, source: ConfigSource) -> None:
        read_at = now()  # before reading, so that a stall cannot make an old config look new
        super().__init__(source)
        self.version = ConfigVersion.of(self.config, read_at)
        self.is_superseded = False

    def look(self) -> None:
        before, read_at = self.config, now()
        super().look()
        if self.config is not before:
            self.version = ConfigVersion.of(self.config, read_at)


def wait_for_current_config(
    cluster: Cluster, watch: VersionedWatch, shards: int, stopping: threading.Event, drain: bool
) -> None:
    """Return once no shard's state has a newer config, or when stopped. A drain does not wait."""
    next_log = 0.0
    with contextlib.closing(cluster.reader(watch.config.kafka.group_id)) as reader:
        while newer := _newer_version(cluster, reader, watch, shards):
            problem = (
                "another worker has saved the state under a newer config, which it read at "
                f"{iso(newer.read_at)}. Give this worker that config, or start it again to go "
                "back to its own"
            )
            if drain:
                raise Refusal(problem)
            watch.is_superseded = True
            if time.monotonic() >= next_log:
                next_log = time.monotonic() + _LOG_SECONDS
                log.warning("Standing aside: %s.", problem)
            if stopping.wait(_LOOK_SECONDS):
                return
            watch.look()
    watch.is_superseded = False


def _newer_version(
    cluster: Cluster, reader: Reader, watch: VersionedWatch, shards: int
) -> ConfigVersion | None:
    for shard in range(shards):
        saved = saved_progress(cluster, (watch.config.kafka.state, shard), reader.read)
        if saved is not None and watch.version.is_older_than(saved.config):
            return saved.config
    return None
