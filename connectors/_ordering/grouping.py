"""Making an experiment's pipeline, and deciding which experiments share one."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple, cast

import msgspec

from streaming_ci._base.times import DAWN, Clock
from streaming_ci._design import Design, Metric
from streaming_ci._events import EventChecker
from streaming_ci._join import Cohort, IdMatcher, JoinRules, OneOf, Release, SavedCohort

from .id_pipeline import IdPipeline
from .pipeline import Member, Pipeline, SavedPipeline
from .unit_group import UnitGroup


class MetricKey(NamedTuple):
    """The settings of a metric that decide what it makes of a record."""

    name: str
    when: frozenset[tuple[str, OneOf]]
    source: frozenset[str]
    value: str | None
    aggregate: str
    cap: float | None
    reward_bounds: tuple[float, float] | None


class SharingKey(NamedTuple):
    unit: str
    metrics: tuple[MetricKey, ...]


def sharing_key(design: Design, rules: JoinRules) -> SharingKey | None:
    """Give what is equal for experiments that make the same of every action, or None.

    A metric with neither `when` nor `source` goes by whose a record is, and a history also reads
    the actions from before its experiment's start. So experiments with those cannot share.
    """
    if rules.unit is None or design.histories:
        return None
    if not all(metric.is_selective for metric in design.measured):
        return None
    return SharingKey(rules.unit, tuple(map(_metric_key, design.measured)))


def pipeline_for(
    rules: JoinRules,
    checker: EventChecker,
    release: Release,
    start: int = DAWN,
    saved: SavedPipeline | None = None,
) -> Pipeline:
    """Make the pipeline of one experiment, which is new or goes on from what was `saved`."""
    design = checker.design
    member, held = Member(design.name), []
    if saved is not None:
        member = Member(design.name, saved.counts, saved.latest, Clock(*saved.clock), saved.unseen)
        held = saved.held
    if rules.unit is None:
        matcher = IdMatcher(rules, checker, release, member.counts)
        if saved is not None:
            matcher.load(saved.matcher)
        return IdPipeline(member, matcher, held)
    assert rules.reward_window is not None
    cohort = Cohort(
        design,
        rules.reward_window,
        release,
        member.counts,
        None if saved is None else msgspec.convert(saved.matcher, SavedCohort),
        start=DAWN if design.histories else start,
    )
    return UnitGroup([(member, cohort)], held, sharing_key(design, rules))


def grouped(pipelines: Iterable[Pipeline]) -> list[Pipeline]:
    """Merge those with equal sharing keys. Each has one member, and all have read as far."""
    result: list[Pipeline] = []
    alike: dict[Hashable, list[UnitGroup]] = {}
    for pipeline in pipelines:
        if pipeline.sharing_key is None:
            result.append(pipeline)
        else:  # only a group has a key
            alike.setdefault(pipeline.sharing_key, []).append(cast(UnitGroup, pipeline))
    return result + [UnitGroup.merged(groups) for groups in alike.values()]


def _metric_key(metric: Metric) -> MetricKey:
    return MetricKey(
        metric.name,
        frozenset((path, OneOf.of(wanted)) for path, wanted in metric.when.items()),
        frozenset(metric.source),
        metric.value,
        metric.aggregate,
        metric.cap,
        metric.reward_bounds,
    )
