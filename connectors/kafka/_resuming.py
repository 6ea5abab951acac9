"""Where a shard goes on from, if the inputs still fit what it saved."""

import logging

from streaming_ci._text import listing, quote

from .._config import Config
from .._failures import Refusal
from ._client import Cluster
from ._store import Place, Progress
from ._topics import Layout

log = logging.getLogger(__name__)

_START_OVER = "use a new group_id to count from the start"


def resume(
    cluster: Cluster, config: Config, layout: Layout, shard: int, saved: Progress | None
) -> Progress:
    settings, partitions = config.kafka, layout.partitions(shard)
    starts = cluster.offsets(partitions, "start")
    topic_ids = {name: topic.id for name, topic in layout.inputs.items()}
    if saved is None:
        if cluster.committed(settings.group_id, partitions):
            raise Refusal(
                f"group {quote(settings.group_id)} has read these topics before, but its state in "
                f"{quote(settings.state)} is gone; {_START_OVER}"
            )
        if shortened := sorted({topic for (topic, _), start in starts.items() if start}):
            log.warning(
                "Older records of %s were deleted before this first start, so counting begins "
                "with the earliest that remain.",
                listing(shortened),
            )
        return Progress(
            settings.partitioning, topic_ids, [Place(*at, starts[at]) for at in partitions]
        )

    if (saved.partitioning, sorted(saved.topic_ids)) != (settings.partitioning, sorted(topic_ids)):
        raise Refusal(
            f"the state was saved for topics {listing(sorted(saved.topic_ids))} with partitioning "
            f"{saved.partitioning!r}, and the config differs; put it back, or {_START_OVER}"
        )
    for name, identity in topic_ids.items():
        if identity and saved.topic_ids[name] not in (None, identity):
            raise Refusal(f"the topic {quote(name)} was deleted and created again; {_START_OVER}")

    known = {(place.topic, place.partition): place for place in saved.places}
    places = [known.get(partition) or Place(*partition, 0) for partition in partitions]
    ends = cluster.offsets(partitions, "end")
    for place, partition in zip(places, partitions, strict=True):
        where = f"{quote(place.topic)} partition {place.partition}"
        if place.offset < starts[partition]:
            raise Refusal(
                f"retention deleted offsets {place.offset:,} to {starts[partition] - 1:,} of "
                f"{where} before they were read, so the estimates would have a gap. The last "
                "reports stand; analyse another copy of the events, or use a new group_id to "
                "count what remains"
            )
        if place.offset > ends[partition]:
            raise Refusal(
                f"{where} ends at offset {ends[partition]:,}, but {place.offset:,} was reached "
                f"before, so the broker has lost records; {_START_OVER}"
            )
    return Progress(saved.partitioning, topic_ids, places, saved.watermark, saved.unnamed_go_to)
