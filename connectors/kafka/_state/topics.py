"""Checking the input topics, and creating the ones that a worker owns."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass

from kafka.partitioner.default import murmur2

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import listing, quote

from ..._config import KafkaSettings
from ..._failures import START_OVER, BrokerError, Refusal
from .._clients import CONNECT_SECONDS, Cluster, Interrupted, Partition, Topic, Unconfirmed

log = logging.getLogger(__name__)

# The segment being written is never compacted, so segments must roll.
_COMPACTED = {
    "cleanup.policy": "compact",
    "segment.bytes": str(64 << 20),
    "segment.ms": str(60 * 60 * 1000),
}


@dataclass(frozen=True)
class Layout:
    """The input topics, and how they divide into shards: the units of state and ownership."""

    inputs: dict[str, Topic]
    shards: int
    by_experiment: bool

    def partitions(self, shard: int | None = None) -> list[Partition]:
        """Those of one shard, or of all."""
        return [
            (name, number)
            for name, topic in sorted(self.inputs.items())
            for number in range(topic.partitions)
            if shard is None or not self.by_experiment or number == shard
        ]

    def speaks_for_inputs(self, shard: int) -> bool:
        """Of the shards that read a partition, one has its offset and its unreadable records."""
        return self.by_experiment or shard == 0

    def home(self, experiment: str) -> int:
        """Its shard: the partition that Java's producer picks for the experiment's name as key."""
        return int(murmur2(experiment.encode()) & 0x7FFFFFFF) % self.shards


def prepare(cluster: Cluster, settings: KafkaSettings, dry: bool = False) -> Layout:
    """A `dry` run only asks whether the missing topics could be created."""
    inputs = cluster.topics(settings.topics)
    if missing := [name for name in settings.topics if name not in inputs]:
        raise Unconfirmed(
            InvalidDesign(
                f"the input topic {listing(missing)} does not exist on {settings.servers}; "
                "create it, or correct topics in the config"
            )
        )
    counts = {name: topic.partitions for name, topic in inputs.items()}
    by_experiment = settings.partitioning == "by_experiment"
    if by_experiment and len(set(counts.values())) > 1:
        raise Refusal(
            f"partitioning 'by_experiment' needs equal partition counts, but they are {counts}; "
            "use topics of equal size, or partitioning 'merged'"
        )
    for name in inputs:
        if "compact" in (_policy(cluster, name) or ""):
            raise Refusal(
                f"the input topic {quote(name)} is compacted, which deletes all but the last event "
                "of each key; set its cleanup.policy to delete"
            )

    shards = max(counts.values()) if by_experiment else settings.shards
    found = ensure_topics(cluster, own_topics(settings, shards), settings.replication_factor, dry)
    if settings.state not in found:
        return Layout(inputs, shards, by_experiment)
    saved = found[settings.state].partitions
    if saved != shards and not by_experiment:
        raise Refusal(
            f"the state in {quote(settings.state)} has {saved} partitions, but shards is {shards}. "
            f"Put shards or partitioning back, or {START_OVER}"
        )
    if saved != shards:
        raise Refusal(
            f"the state in {quote(settings.state)} has {saved} partitions, but partitioning "
            f"{settings.partitioning!r} on these inputs needs {shards}: the partition count or the "
            f"partitioning changed. Put it back, or {START_OVER}"
        )
    if _policy(cluster, settings.state) not in ("compact", None):
        raise Refusal(
            f"retention would delete the state in {quote(settings.state)}; set that topic's "
            "cleanup.policy to compact"
        )
    return Layout(inputs, shards, by_experiment)


def own_topics(settings: KafkaSettings, shards: int) -> dict[str, tuple[int, Mapping[str, str]]]:
    owned: dict[str, tuple[int, Mapping[str, str]]] = {
        settings.state: (shards, _COMPACTED),
        settings.estimates_topic: (1, _COMPACTED),
        settings.history: (1, _COMPACTED),
        settings.dead_letters: (1, {}),
    }
    return owned | (
        {settings.splits: (1, _COMPACTED)} if settings.partitioning == "by_experiment" else {}
    )


def ensure_topics(
    cluster: Cluster,
    wanted: Mapping[str, tuple[int, Mapping[str, str]]],
    replicas: int = -1,
    dry: bool = False,
) -> dict[str, Topic]:
    """Create those that are missing, each with its partition count and settings."""
    found = cluster.topics(wanted)
    for name in wanted.keys() - found.keys():
        partitions, settings = wanted[name]
        cause = cluster.create_topic(name, partitions, replicas, settings, dry)
        # Serverless clusters manage segments themselves, and forbid the settings.
        needed = {key: value for key, value in settings.items() if not key.startswith("segment.")}
        if cause is not None and needed != settings:
            cause = cluster.create_topic(name, partitions, replicas, needed, dry)
        if cause is not None:
            raise Unconfirmed(  # Event Hubs throttles with the same code
                BrokerError(
                    f"the cluster forbids creating the topic {quote(name)} ({cause}); check "
                    f"replication_factor, or create it yourself with {partitions} partition(s)"
                    + "".join(f" and {key}={value}" for key, value in needed.items())
                )
            )
        log.info("A worker will create the topic %s." if dry else "Created the topic %s.", name)
    deadline = time.monotonic() + CONNECT_SECONDS
    while len(found) < len(wanted) and not dry:
        if time.monotonic() > deadline:
            raise Interrupted(f"the new topic {listing(wanted.keys() - found)} has not appeared")
        time.sleep(0.05)
        found = cluster.topics(wanted)
    return found


def _policy(cluster: Cluster, topic: str) -> str | None:
    try:
        policy = cluster.cleanup_policy(topic)
    except BrokerError:
        policy = None
    if policy is None:
        log.warning(
            "Not allowed to read the settings of %s, so its cleanup.policy is not checked; grant "
            "DescribeConfigs on it.",
            topic,
        )
    return policy
