"""A shard's reports, as records for the estimates topic and the history."""

import itertools
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import msgspec

from streaming_ci._base.times import iso
from streaming_ci._decision import Caution, caution
from streaming_ci._report import Report, build_report

from .._config import KafkaSettings
from .._reading import doubts
from .._reports import as_split, slot
from ._clients import STATE_HEADER, Outgoing
from ._state import Place, Tracked, signature

# Enough for 1,000 arms. With its report, that compresses to well under the broker's 1 MB.
_LARGEST_HEADER = 700_000


class Circumstances(NamedTuple):
    """What a report must say that the experiment's own sums cannot."""

    state: Literal["running", "catching_up", "paused", "archived"]
    warnings: list[Caution]
    is_split: bool = False


def rejection_warnings(places: list[Place]) -> list[Caution]:
    for topic, group in itertools.groupby(places, lambda place: place.topic):
        strikes = [place.strikes for place in group]
        worst = max(strikes, key=lambda each: each.count)
        if worst.too_many or (worst.count and not any(each.any_used for each in strikes)):
            return [caution("mostly_rejected", topic=topic, reason=worst.reason)]
    return []


class Publisher:
    def __init__(self, settings: KafkaSettings, shard: int) -> None:
        self._settings, self._signature = settings, signature(settings, shard)
        self.explained: dict[str, set[str]] = {}  # by topic: the traits that its settings explain
        self._published: dict[str, tuple[Any, ...]] = {}

    def step(self, name: str) -> int:
        return self._published[name][0] if name in self._published else 0

    def changed(
        self, tracked: Tracked, around: Circumstances
    ) -> tuple[Report, list[Outgoing]] | None:
        name, standing, pipeline = tracked.name, tracked.standing, tracked.pipeline
        counts = pipeline.counts(name), pipeline.unit_counts(name)
        traits = {it for it in standing.traits if it.name not in self.explained.get(it.source, ())}
        now = (
            tracked.buffer.events,
            *counts,
            around,
            tracked.buffer.design,
            standing.counts_from,
            traits,
        )
        if now == self._published.get(name):
            return None
        state = tracked.buffer.read()
        known = [*around.warnings, *pipeline.warnings(name, state.step), *doubts(traits)]
        if around.is_split:
            known.insert(0, caution("split_experiment"))
        report = build_report(state, *counts, [*known, *_changes(standing.changes)])
        if around.state != "running" or standing.counts_from is not None:
            since = None if standing.counts_from is None else iso(standing.counts_from)
            report = replace(report, state=around.state, counts_from=since)
        report = as_split(report) if around.is_split else report
        value, saved = msgspec.json.encode(report), msgspec.json.encode(tracked.buffer.save())
        headers = [(STATE_HEADER, saved)] if len(saved) <= _LARGEST_HEADER else []
        records = [Outgoing(self._settings.estimates_topic, name.encode(), value, None, headers)]
        if slot(report.step) > slot(self.step(name)):
            key = f"{name}/{slot(report.step)}".encode()
            records.append(Outgoing(self._settings.history, key, value, None, [self._signature]))
        self._published[name] = now
        return report, records


def _changes(changes: list[str]) -> list[Caution]:
    return [caution("settings_changed", changes="; ".join(changes))] if changes else []
