"""`streaming-ci check`: what a worker would meet, found without writing anything."""

import math
import threading
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from streaming_ci._base.text import listing, quote
from streaming_ci._base.times import DAWN, iso
from streaming_ci._events import checker_for
from streaming_ci._report import NOTABLE_SHARE

from .._config import Config, ExperimentSettings
from .._records import ASSIGNMENT, OBSERVATION, REWARD, Event
from ._clients import Cluster, Reader, connector, supervise
from ._routing import Listener, Router
from ._schemas import Registry, RegistryDown
from ._state import (
    Layout,
    Ledger,
    Position,
    Roster,
    Store,
    begin,
    own_topics,
    prepare,
    resume,
)

_SHOWN = 5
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
    routers: list[Router] = []
    for shard in range(layout.shards):
        router = yield from _saved_state(
            cluster, config, layout, shard, reader, registry, settings.state in own
        )
        routers.append(router)
    try:
        if settings.schema_registry is not None:
            registry.check()
            yield Finding(True, f"The schema registry at {settings.schema_registry} answers.")
        for topic in layout.inputs:
            yield from _sampled(cluster, config, layout, topic, reader, routers, sample)
    except RegistryDown as error:
        yield Finding(False, f"A worker would wait, since {error}.")


def _saved_state(
    cluster: Cluster,
    config: Config,
    layout: Layout,
    shard: int,
    reader: Reader,
    registry: Registry,
    exists: bool,
) -> Generator[Finding, None, Router]:
    """Gives what would read the shard's next records."""
    where, ledger, saved = (config.kafka.state, shard), Ledger(), None
    if exists:
        first, end = (cluster.offsets([where], edge)[where] for edge in ("start", "stable"))
        saved = Store(where).restore(lambda at: reader.read(where, at, end), first, end, ledger)
    if saved is None:
        begin(cluster, config, layout, shard, reader.read)
        present = None
        yield Finding(
            True, "There is no saved state, so a worker would read from the earliest record."
        )
    else:
        places = resume(cluster, config, layout, shard, saved).places
        present = Position(places, unnamed_go_to=saved.unnamed_go_to)
    homes = {name: layout.home(name) for name in config.experiments}
    own = {name: each for name, each in config.experiments.items() if homes[name] == shard}
    roster = Roster(ledger, config, own, present, cluster, reader.read)
    for conflict in roster.paused.values():
        yield Finding(False, f"It would be paused: {conflict}.")
    if saved is not None and not roster.paused:
        yield Finding(True, "The saved state fits the config.")
    members = {
        name: Listener(
            checker_for(each.design), each.rules, DAWN if each.start is None else each.start, DAWN
        )
        for name, each in own.items()
    }
    return Router(
        config, members, registry, homes, saved.unnamed_go_to if saved else None, roster.heir
    )


def _sampled(
    cluster: Cluster,
    config: Config,
    layout: Layout,
    topic: str,
    reader: Reader,
    routers: list[Router],
    sample: int,
) -> Iterator[Finding]:
    partitions = [at for at in layout.partitions() if at[0] == topic]
    starts, ends = (cluster.offsets(partitions, edge) for edge in ("start", "stable"))
    reach = math.ceil(sample / len(partitions))
    records, skipped, unused = 0, 0, Counter[str]()
    found, examples, reasons = Counter[tuple[str, int]](), {}, Counter[str]()
    for at in partitions:
        # Markers of transactions take offsets too.
        if not (
            messages := list(reader.read(at, max(ends[at] - 2 * reach, starts[at]), ends[at]))[
                -reach:
            ]
        ):
            continue
        router = routers[at[1] % layout.shards]
        routed = router.read(at, messages, len(layout.partitions(at[1])) == 1)
        records, skipped = records + len(messages), skipped + int(routed.skipped.sum())
        unused.update({name: len(places) for name, places in routed.passed_over.items()})
        reasons.update(each.reason for each in routed.rejections)
        for owner, event in zip(
            routed.owners.tolist(), routed.events.each(routed.places, routed.places), strict=True
        ):
            found[router.names[owner], event.kind] += 1
            examples[router.names[owner], event.kind] = event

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
    for name, count in (+unused).most_common(_SHOWN):
        yield Finding(True, f"  {count:,} record(s) match no metric of {quote(name)}.")
    for reason, count in reasons.most_common(_SHOWN):
        yield Finding(is_fine, f"  {count:,} rejected: {reason}.")


def _described(event: Event, settings: ExperimentSettings) -> str:
    assert isinstance(event.payload, bytes)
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
