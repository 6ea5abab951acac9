"""Which fields of a source hold an arm, and which of its events are exposures."""

import re
from dataclasses import dataclass
from enum import IntEnum

from . import names
from .layouts import Layout
from .outline import Outline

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


def arm_fields_of(source: str, outline: Outline, layout: Layout) -> list[ArmField]:
    """List the likeliest field, and those of any other kinds of exposure."""
    candidates = [path for path in names.ARM.among(outline.paths) if outline.examples.get(path)]
    found = [_described(path, source, outline, layout) for path in candidates]
    if layout.preset:  # a vendor's events have a product's `variant` too
        found = [each for each in found if each.kinds or each.experiment_path]
    else:
        found += [
            _described(path, source, outline, layout, Evidence.VAGUE_NAME)
            for path in _vague_columns(outline)
        ]
    fields: list[ArmField] = []
    for each in sorted(found, key=lambda each: -each.evidence):
        is_apart = all(other.kinds and set(other.kinds).isdisjoint(each.kinds) for other in fields)
        if not fields or (each.kinds and is_apart):
            fields.append(each)
    return fields


def flag_fields_of(outline: Outline) -> list[ArmField]:
    """List the fields that are each named for a flag, those that vary first."""
    matches = filter(None, map(_FLAG.fullmatch, outline.paths))
    fields = [ArmField(each[0], flag=each[1] or each[2]) for each in matches]
    fields.sort(key=lambda each: len(outline.examples[each.path]) < 2)
    return fields[:_MOST_FLAGS]


def _vague_columns(outline: Outline) -> list[str]:
    """List the columns that might hold arms: first any that has a value such as `control`."""
    varied = [path for path in outline.columns if len(outline.examples.get(path, ())) > 1]
    with_control = [
        path for path in varied if any(each in names.CONTROL for each in outline.examples[path])
    ]
    return with_control + names.MAYBE_ARM.among(varied)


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
    return ArmField(path, evidence, name_path, names.EXPERIMENT.first(siblings), tuple(kinds))


def _exposure_kinds(carriers: list[str], layout: Layout) -> list[str]:
    """Choose among the kinds of event that have an arm.

    A step such as `view_item` will not do, since the arm may decide who gets that far.
    """
    named = [kind for kind in carriers if kind in names.EXPOSURE]
    if not named:
        return [] if layout.preset else [kind for kind in carriers if kind in names.VIEW]
    # An event such as `experiment_converted` has the arm too.
    return [kind for kind in named if kind not in names.GOAL] or named
