"""Where a shard goes on from, if the inputs still fit what it saved."""

import contextlib
import itertools
import logging
from collections.abc import Iterable, Mapping

import msgspec

from streaming_ci._base.text import listing, quote
from streaming_ci._base.times import DAWN, now

from ..._batches import FIELD_NAMES
from ..._config import Config, KafkaSettings
from ..._failures import START_OVER, Refusal
from .._clients import Cluster, Message, Partition, ReadRange, Unconfirmed, named
from .positions import Place, Position, Progress, Strikes
from .topics import Layout

log = logging.getLogger(__name__)

# In milliseconds. A record time before the year 2000 is from a clock that was never set.
_FIRST_CREDIBLE = 946_684_800_000


def signature(settings: KafkaSettings, shard: int) -> tuple[str, bytes]:
    """A header by which the history topic shows that a shard once had a state."""
    return "counted-by", f"{settings.group_id}/{settings.state}/{shard}".encode()


def begin(
    cluster: Cluster, config: Config, layout: Layout, shard: int, read: ReadRange
) -> Progress:
    """For a shard with no saved state: the earliest records."""
    settings, partitions = config.kafka, layout.partitions(shard)
    committing = partitions if layout.speaks_for_inputs(shard) else [(settings.state, shard)]
    if cluster.committed(settings.group_id, committing) or _has_reported(cluster, settings, shard):
        raise Unconfirmed(
            Refusal(
                f"group {quote(settings.group_id)} has read these topics before, but its state in "
                f"{quote(settings.state)} is gone; {START_OVER}"
            )
        )
    first = earliest(cluster, partitions, read)
    if shortened := sorted({place.topic for place in first.places if place.offset}):
        log.warning(
            "Older records of %s were deleted before this first start, so counting begins with "
            "the earliest that remain.",
            listing(shortened),
        )
    return Progress(_reading(config), _ids(layout), first.places, whole_from=first.since)


def earliest(
    cluster: Cluster, partitions: list[Partition], read: ReadRange, reached: Iterable[Place] = ()
) -> Position:
    """Its `since` is the record time from which retention has left every partition whole."""
    starts, ends = (cluster.offsets(partitions, edge) for edge in ("start", "stable"))
    known, since = {(place.topic, place.partition): place for place in reached}, DAWN
    places = {at: Place(*at, starts[at], strikes=Strikes(any_used=False)) for at in partitions}
    for at in filter(starts.get, partitions):
        first, place = _first_time(read(at, starts[at], ends[at])), known.get(at)
        if first is not None:
            places[at].written = first
            since = max(since, first)
        elif place is not None and place.offset >= starts[at] and place.written != DAWN:
            since = max(since, min(place.written + 1, now()))  # all that is gone had been read
        else:
            since = max(since, now())
    return Position(list(places.values()), since=since)


def _first_time(records: Iterable[Message]) -> int | None:
    """When the first record was written. The next two stand in for a time that cannot be right."""
    stamps = [each.written or 0 for each in itertools.islice(records, 3)]
    times = [1000 * each for each in stamps if _FIRST_CREDIBLE <= each <= now() // 1000]
    if not times:
        return None
    return min(times[0], max(times[1:], default=times[0]))


def widened(places: list[Place], partitions: list[Partition]) -> list[Place]:
    """With the partitions that have been added since."""
    known = {(place.topic, place.partition): place for place in places}
    return [known.get(partition) or Place(*partition, 0) for partition in partitions]


def lost_to_retention(places: list[Place], starts: Mapping[Partition, int]) -> str | None:
    for place in places:
        if place.offset < starts[at := (place.topic, place.partition)]:
            return (
                f"retention deleted offsets {place.offset:,} to {starts[at] - 1:,} of {named(at)} "
                "before they were read, so the estimates would have a gap"
            )
    return None


def _has_reported(cluster: Cluster, settings: KafkaSettings, shard: int) -> bool:
    """The group's offsets expire after a week without a commit, and the history does not."""
    count = sum(topic.partitions for topic in cluster.topics([settings.history]).values())
    partitions = [(settings.history, number) for number in range(count)]
    starts, ends = (cluster.offsets(partitions, edge) for edge in ("start", "stable"))
    if starts == ends:
        return False
    with contextlib.closing(cluster.reader(settings.group_id, with_headers=True)) as reader:
        records = (each for at in partitions for each in reader.read(at, starts[at], ends[at]))
        return any(signature(settings, shard) in (each.headers or ()) for each in records)


def resume(
    cluster: Cluster, config: Config, layout: Layout, shard: int, saved: Progress
) -> Progress:
    as_in_format_2 = {"fields.time_zone": "", "fields.time_format": "", "shards": "1"}
    before = as_in_format_2 | saved.reading
    for name, value in _reading(config).items():
        if before.get(name, value) != value:
            raise Refusal(
                f"the state was saved with {name} {quote(before[name])}, and the config has "
                f"{quote(value)}; put it back, or {START_OVER}"
            )
    for name, identity in _ids(layout).items():
        if identity and saved.topic_ids[name] not in (None, identity):
            raise Refusal(f"the topic {quote(name)} was deleted and created again; {START_OVER}")

    partitions = layout.partitions(shard)
    for partition in {(place.topic, place.partition) for place in saved.places} - set(partitions):
        raise Unconfirmed(Refusal(f"{named(partition)} was read before, and is gone; {START_OVER}"))
    places = widened(saved.places, partitions)
    starts, ends = (cluster.offsets(partitions, edge) for edge in ("start", "end"))
    if gap := lost_to_retention(places, starts):
        raise Refusal(
            f"{gap}. The last reports stand; analyse another copy of the events, or {START_OVER}"
        )
    for place, partition in zip(places, partitions, strict=True):
        if place.offset > ends[partition]:
            raise Unconfirmed(
                Refusal(
                    f"{named(partition)} ends at offset {ends[partition]:,}, but {place.offset:,} "
                    f"was reached before, so the broker has lost records; {START_OVER}"
                )
            )
    return msgspec.structs.replace(
        saved, reading=saved.reading | _reading(config), topic_ids=_ids(layout), places=places
    )


def _reading(config: Config) -> dict[str, str]:
    return {
        "group_id": config.kafka.group_id,
        "topics": ", ".join(sorted(config.kafka.topics)),
        "partitioning": config.kafka.partitioning,
        "shards": str(config.kafka.shards),
        **{f"fields.{name}": config.fields.effective(name) for name in FIELD_NAMES},
    }


def _ids(layout: Layout) -> dict[str, str | None]:
    return {name: topic.id for name, topic in layout.inputs.items()}
