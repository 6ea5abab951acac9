"""Which fields of a source hold an arm, and which of its events are exposures."""

import re
from dataclasses import dataclass, replace
from enum import IntEnum

from . import names
from .layouts import Layout
from .outline import MOST_EXAMPLES, Outline

# PostHog and Firebase put each of a user's flags on every event, under the flag's name.
_FLAG = re.compile(r".*properties\.(?:\$feature/(.+)|(firebase_exp_\d+))")
_MOST_FLAGS = 100


class Evidence(IntEnum):
    """How sure it is that a source's field holds exposures. Only the surest sources' count."""

    VAGUE_NAME = 1  # such as `version`
    ON_ACTIONS = 2  # such as `variant` in a table of orders
    USUAL_NAME = 3
    NAMED_EXPOSURE = 4  # the event or the source is called one


@dataclass(frozen=True)
class ArmField:
    path: str
    evidence: Evidence = Evidence.USUAL_NAME
    name_path: str = ""  # of the arms' names, where `path` has their ids
    experiment_path: str = ""
    kinds: tuple[str, ...] = ()  # of the exposures. With none, any record with an arm is one.
    flag: str = ""  # the experiment, if the field is named for it
    has_control: bool = False  # among its values, or their names
    rivals: tuple[str, ...] = ()  # the other fields of its records that might hold the arm

    @property
    def may_be_uptake(self) -> bool:
        return names.leaf(self.path) in names.UPTAKE


def arm_fields_of(source: str, outline: Outline, layout: Layout) -> list[ArmField]:
    """List the likeliest field, and those of any other kinds of exposure."""
    candidates = _candidates(source, outline, layout)
    fields: list[ArmField] = []
    for each in sorted(candidates, key=lambda each: _precedence(each, layout)):
        is_apart = all(other.kinds and set(other.kinds).isdisjoint(each.kinds) for other in fields)
        if not fields or (each.kinds and is_apart):
            fields.append(replace(each, rivals=_rivals(each, candidates, outline)))
    return fields


def surest_fields(by_source: dict[str, list[ArmField]]) -> dict[str, list[ArmField]]:
    """Keep the fields that most surely hold exposures, among those of all the sources."""
    fields = [field for own in by_source.values() for field in own]
    if any(field.has_control for field in fields):
        fields = [field for field in fields if field.has_control or not field.may_be_uptake]
    surest = max((field.evidence for field in fields), default=None)
    kept = [field for field in fields if field.evidence == surest]
    # A control group in a field that lost, where the winner has none, is too odd to pass over.
    passed_over = tuple(each.path for each in fields if each.has_control and each not in kept)
    return {
        source: [
            field if field.has_control else replace(field, rivals=field.rivals + passed_over)
            for field in own
            if field in kept
        ]
        for source, own in by_source.items()
    }


def flag_fields_of(outline: Outline) -> list[ArmField]:
    """List the fields that are each named for a flag, those that vary first."""
    matches = filter(None, map(_FLAG.fullmatch, outline.paths))
    fields = [ArmField(each[0], flag=each[1] or each[2]) for each in matches]
    fields.sort(key=lambda each: len(outline.examples[each.path]) < 2)
    return fields[:_MOST_FLAGS]


def _candidates(source: str, outline: Outline, layout: Layout) -> list[ArmField]:
    """List the fields that might hold arms, those with the likeliest names first."""
    named = [path for path in names.ARM.among(outline.paths) if outline.examples.get(path)]
    found = [_described(path, source, outline, layout) for path in named]
    is_all_uptake = all(each.may_be_uptake for each in found)
    for path in _vague_paths(outline, layout):
        if path not in named:
            # Such a field counts for as much as the one with a usual name that it may displace.
            may_displace = _has_control(path, outline) or (is_all_uptake and path in names.DRAW)
            evidence = None if named and may_displace else Evidence.VAGUE_NAME
            found.append(_described(path, source, outline, layout, evidence))
    if layout.preset:  # a vendor's events have a product's `variant` too
        return [each for each in found if each.kinds or each.experiment_path]
    return found


def _vague_paths(outline: Outline, layout: Layout) -> list[str]:
    """List those with a name such as `group`, and then any other column with a control group."""
    varied = [path for path in outline.paths if _varies(path, outline)]
    columns = [] if layout.preset else [path for path in varied if path in outline.columns]
    vague = [
        path
        for path in names.MAYBE_ARM.among(varied)
        if path in columns or _has_control(path, outline)
    ]
    return vague + [path for path in columns if path not in vague and _has_control(path, outline)]


def _varies(path: str, outline: Outline) -> bool:
    return len(outline.examples.get(path, ())) > 1


def _has_control(path: str, outline: Outline) -> bool:
    """Whether a value says so. Among very many, as of products, that is chance."""
    values = outline.examples.get(path, set())
    is_few = len(values) < MOST_EXAMPLES or names.may_name_an_arm(path)
    return is_few and any(each in names.CONTROL for each in values)


def _precedence(field: ArmField, layout: Layout) -> tuple[object, ...]:
    is_vendors = bool(layout.preset) and field.path == layout.get("arm")
    is_past = names.leaf(field.path) in names.BEFOREHAND
    return -field.evidence, not is_vendors, is_past, not field.has_control, field.may_be_uptake


def _rivals(field: ArmField, candidates: list[ArmField], outline: Outline) -> tuple[str, ...]:
    kinds = set(field.kinds or outline.kinds_with(field.path))
    return tuple(
        each.path
        for each in candidates
        if each.path not in (field.path, field.name_path)
        and _varies(each.path, outline)
        and not kinds.isdisjoint(outline.kinds_with(each.path))
    )


def _described(
    path: str, source: str, outline: Outline, layout: Layout, evidence: Evidence | None = None
) -> ArmField:
    parent = path.removesuffix(names.leaf(path))
    carriers = outline.kinds_with(path)
    kinds = _exposure_kinds(carriers, layout)
    siblings = [
        each
        for each in outline.paths
        if each == parent + names.leaf(each)
        and not set(outline.kinds_with(each)).isdisjoint(kinds or carriers)
    ]
    if kinds or source in names.EXPOSURE or source in names.VIEW:
        evidence = Evidence.NAMED_EXPOSURE if evidence is None else Evidence.USUAL_NAME
    elif evidence is None:
        is_of_actions = source in names.GOAL or source in names.HARM
        evidence = Evidence.ON_ACTIONS if is_of_actions else Evidence.USUAL_NAME
    name_path = names.ARM_NAME.first(each for each in siblings if each != path)
    # Names are those of an arm's ids, and lend nothing to a field such as `treated`.
    if names.leaf(path) not in names.ARM_ID:
        name_path = ""
    experiment_path = names.EXPERIMENT.first(siblings)
    has_control = _has_control(path, outline) or _has_control(name_path, outline)
    return ArmField(
        path, evidence, name_path, experiment_path, tuple(kinds), has_control=has_control
    )


def _exposure_kinds(carriers: list[str], layout: Layout) -> list[str]:
    """Choose among the kinds of event that have an arm.

    A step such as `view_item` will not do, since the arm may decide who gets that far.
    """
    named = [kind for kind in carriers if kind in names.EXPOSURE]
    if not named:
        return [] if layout.preset else [kind for kind in carriers if kind in names.VIEW]
    # An event such as `experiment_converted` has the arm too.
    return [kind for kind in named if kind not in names.GOAL] or named
