"""`streaming-ci check`: what a worker would meet, found without writing anything."""

import functools
import math
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from streaming_ci._base.ids import PLACEHOLDER
from streaming_ci._base.text import listing, quote
from streaming_ci._base.times import DAWN, iso
from streaming_ci._decision import NOTABLE_SHARE
from streaming_ci._join import NO_ARM
from streaming_ci._state import Buffer

from .._addressing import ASSIGNMENT, OBSERVATION, REWARD, Event
from .._config import Config, ExperimentSettings
from ._clients import Cluster, Message, Partition, Reader, connector, supervise
from ._schemas import Registry, RegistryDown
from ._source import TopicSource
from ._state import (
    Ledger,
    Position,
    Roster,
    Standing,
    Store,
    Tracked,
    begin,
    own_topics,
    prepare,
    resume,
)

_SHOWN = 5
_NO_ID = "exposure(s) with no id"
_KINDS = {OBSERVATION: "observation", ASSIGNMENT: "assignment", REWARD: "reward"}
_UNIT_KINDS = {ASSIGNMENT: "exposure", REWARD: "action"}


class Finding(NamedTuple):
    is_fine: bool
    text: str


def check_config(config: Config, sample: int, show: Callable[[Finding], None]) -> None:
    """Raises what would stop a worker at its start."""
    registry, shown = Registry(config.kafka), list[Finding]()
    show(Finding(True, f"The config has {listing(config.experiments, _SHOWN) or 'no experiment'}."))

    def work(cluster: Cluster) -> None:
        earlier = list(shown)  # by an attempt that was interrupted
        for finding in _findings(cluster, config, registry, sample):
            if finding not in (earlier if finding.text.startswith(" ") else shown):
                shown.append(finding)
                show(finding)

    supervise(connector(config.kafka), work, threading.Event(), lambda: None, patience=20.0)


def _findings(
    cluster: Cluster, config: Config, registry: Registry, sample: int
) -> Iterator[Finding]:
    settings = config.kafka
    yield Finding(True, f"Connected to {settings.servers} with {settings.client}.")
    layout = prepare(cluster, settings, dry=True)
    own = cluster.topics(own_topics(settings, layout.shards))
    yield Finding(
        True, f"The input topics exist, with {len(layout.partitions())} partition(s) in all."
    )
    denied = [
        f"{each.capitalize()} on {name}"
        for name in (*layout.inputs, *own)
        for allowed in [cluster.operations(name)]
        for each in (("READ", "WRITE") if name in own else ("READ",))
        if allowed is not None and each not in allowed
    ]
    if denied:
        yield Finding(False, f"These permissions are missing: {', '.join(denied)}.")
        return
    cluster.committed(settings.group_id, layout.partitions())
    yield Finding(
        True,
        "The topics may be used, and the group may be seen. Only a run tests the transactional id.",
    )
    reader = cluster.reader(settings.group_id)
    sources: list[TopicSource] = []
    for shard in range(layout.shards):
        where, ledger, saved = (settings.state, shard), Ledger(), None
        if settings.state in own:
            first, end = (cluster.offsets([where], edge)[where] for edge in ("start", "stable"))
            read = functools.partial(reader.read, where, end=end)
            saved = Store(where).restore(read, first, end, ledger)
        if saved is None:
            position = Position(begin(cluster, config, layout, shard, reader.read).places)
            text = "There is no saved state, so a worker would read from the earliest record."
            yield Finding(True, text)
        else:
            places = resume(cluster, config, layout, shard, saved).places
            position = Position(places, unnamed_go_to=saved.unnamed_go_to)
        homes = {name: layout.home(name) for name in config.experiments}
        here = {name: each for name, each in config.experiments.items() if homes[name] == shard}
        ledger.separate()
        present, archived = (position, saved.archived) if saved else (None, {})
        roster = Roster(ledger, config, here, present, archived, cluster, reader.read)
        for reason in roster.ended.values():
            yield Finding(False, f"It would not be counted: {reason}.")
        for conflict in roster.paused.values():
            yield Finding(False, f"It would be paused: {conflict}.")
        if saved is not None and not (roster.paused or roster.ended):
            yield Finding(True, "The saved state fits the config.")
        sampled = (here if layout.by_experiment else config.experiments).values()
        fresh = [Tracked(Buffer(it.design), it.rules, Standing(it.start)) for it in sampled]
        homes = homes if layout.by_experiment else {}
        sources.append(TopicSource(config, fresh, position, registry, homes, roster.successor))
    try:
        if settings.schema_registry is not None:
            registry.check()
            yield Finding(True, f"The schema registry at {settings.schema_registry} answers.")
        for topic in layout.inputs:
            partitions = [at for at in layout.partitions() if at[0] == topic]
            latest = _latest(cluster, reader, partitions, math.ceil(sample / len(partitions)))
            pieces = ((sources[at[1] % layout.shards], at, each) for at, each in latest if each)
            yield from _sampled(config, topic, pieces)
    except RegistryDown as error:
        yield Finding(False, f"A worker would wait, since {error}.")


def _latest(
    cluster: Cluster, reader: Reader, partitions: list[Partition], count: int
) -> Iterator[tuple[Partition, list[Message]]]:
    starts, ends = (cluster.offsets(partitions, edge) for edge in ("start", "stable"))
    for at in partitions:  # markers of transactions take offsets too
        yield at, list(reader.read(at, max(ends[at] - 2 * count, starts[at]), ends[at]))[-count:]


def _sampled(
    config: Config, topic: str, pieces: Iterable[tuple[TopicSource, Partition, list[Message]]]
) -> Iterator[Finding]:
    records, skipped, unused = 0, 0, Counter[str]()
    of_no_unit = Counter[tuple[str, str]]()
    found, examples, reasons = Counter[tuple[str, int]](), {}, Counter[str]()
    for source, partition, messages in pieces:
        piece, names = source.read(partition, messages), source.book.names
        records, skipped = records + len(messages), skipped + int(piece.skipped.sum())
        events, owners = piece.routed.events, piece.routed.recipients.tolist()
        unused.update({names[at]: rows.sum() for at, rows in piece.routed.passed_over.items()})
        reasons.update(each.reason for each in piece.rejections)
        for owner, event in zip(owners, events.each(events.rows, events.rows), strict=True):
            if what := _only_counted(event, config.experiments[names[owner]]):
                of_no_unit[names[owner], what] += 1
                continue
            found[names[owner], event.kind] += 1
            examples[names[owner], event.kind] = event

    rejected = reasons.total()
    is_fine = rejected <= NOTABLE_SHARE * records
    yield Finding(
        is_fine,
        f"Of the last {records:,} records of {topic}, {rejected:,} would be rejected, and "
        f"{skipped:,} skipped as another experiment's or too old.",
    )
    for (name, kind), count in found.most_common(2 * _SHOWN):
        settings = config.experiments[name]
        noun = (_KINDS if settings.rules.unit is None else _UNIT_KINDS)[kind]
        yield Finding(
            True,
            f"  {count:,} {noun}(s) for {quote(name)}, such as "
            f"{_described(examples[name, kind], settings)}.",
        )
    for (name, what), count in of_no_unit.most_common(_SHOWN):
        if what == _NO_ID and not found[name, ASSIGNMENT]:
            advice = f"name the unit's field under [sources.{topic}]"
            yield Finding(
                False, f"  No exposure for {quote(name)} has an id, of {count:,}; {advice}."
            )
        else:
            yield Finding(True, f"  {count:,} {what}, which {quote(name)} passes over.")
    for name, count in (+unused).most_common(_SHOWN):
        why = "match no metric of" if config.experiments[name].rules.unit else "are outside"
        yield Finding(True, f"  {count:,} record(s) {why} {quote(name)}.")
    for reason, count in reasons.most_common(_SHOWN):
        yield Finding(is_fine, f"  {count:,} rejected: {reason}.")


def _only_counted(event: Event, settings: ExperimentSettings) -> str | None:
    """Say what kind of exposure it is, if it is one that makes no unit."""
    if settings.rules.unit is None or event.kind != ASSIGNMENT:
        return None
    if np.frombuffer(event.payload, "<f8")[0] == NO_ARM:
        return "flag call(s) for users outside the experiment"
    return _NO_ID if event.id in (None, PLACEHOLDER) else None


def _described(event: Event, settings: ExperimentSettings) -> str:
    design, numbers = settings.design, np.frombuffer(event.payload, "<f8").tolist()
    parts = [] if event.id is None else [f"{settings.rules.unit or 'id'} {quote(event.id)}"]
    if event.kind != ASSIGNMENT:
        rewards = zip(design.measured, numbers, strict=False)
        parts += [f"{metric.name} {value:g}" for metric, value in rewards if value == value]
        del numbers[: len(design.measured)]
    if numbers:
        arm = int(numbers[0])
        chance = f" with propensity {numbers[1 + arm]:g}" if len(numbers) > 1 else ""
        parts.append(f"arm {quote(design.arms[arm])}{chance}")
    return ", ".join(parts if event.time == DAWN else [*parts, f"at {iso(event.time)}"])
