"""The `[sources]` tables: where each source has its users, its times and its arms."""

from typing import Any

from streaming_ci._base.text import listing, quote

from ..._addressing import is_no_arm
from ..._config import PRESETS
from .arm_fields import ArmField
from .document import Document
from .experiments import Found, group_path
from .scope import Scope
from .survey import Survey


def write_source(document: Document, survey: Survey, scope: Scope) -> None:
    layout = survey.layout
    keys = layout.keys | _unit_keys(survey, scope) | _exposure_keys(survey, scope)
    document.table("sources", survey.name, subject=survey.name)
    _remark_on_faults(document, survey, scope)
    if layout.preset:
        document.setting("preset", layout.preset, "by the columns' names")
    for key, value in keys.items():
        if value != PRESETS.get(layout.preset, {}).get(key):
            document.setting(key, value, "by the fields' names" if value else "")


def _remark_on_faults(document: Document, survey: Survey, scope: Scope) -> None:
    if survey.broken_rows:
        document.check(
            f"{survey.broken_rows:,} of {survey.rows:,} rows cannot be read. analyze stops at the "
            "first, unless it is given --skip-invalid."
        )
    if survey.broken_texts:
        document.check(
            f"{survey.broken_texts:,} of {survey.rows:,} rows have text that does not parse. In "
            f"the first, {survey.first_broken_text}. analyze stops at any that it needs, unless it "
            "is given --skip-invalid."
        )
    for field in dict.fromkeys(field for _, field in _sightings(survey, scope)):
        if survey.armless[field] and (field.kinds or scope.is_table):
            rows = "rows" if scope.is_table else "exposures"
            document.left_out(f"{survey.armless[field]:,} {rows} with no {quote(field.path)}.")
    if survey.bad_times:
        examples = sorted(survey.outline.examples[survey.layout.get("timestamp")])
        document.check(
            f"{survey.bad_times:,} of {survey.rows:,} times cannot be read. If that is their form, "
            f"as in {listing(examples[:1])}, name it here as time_format."
        )


def _unit_keys(survey: Survey, scope: Scope) -> dict[str, Any]:
    """Where an account is the unit, its users' ids are needed only for actions that lack it."""
    path = group_path(survey, scope.group) if scope.group else ""
    if not path:
        return {}
    return {"unit": path, "alias": survey.layout.ids if scope.links_members else ""}


def _sightings(survey: Survey, scope: Scope) -> list[tuple[Found, ArmField]]:
    """List the config's experiments that have exposures in this source, each with its field."""
    return [
        (found, sighting.field)
        for found in scope.experiments
        for sighting in found.sightings
        if sighting.survey is survey
    ]


def _exposure_keys(survey: Survey, scope: Scope) -> dict[str, Any]:
    own = _sightings(survey, scope)
    if not own:
        has_arms = survey.arm_fields or "arm" in survey.outline.columns
        return {"arm": ""} if has_arms else {}
    field = own[0][1]
    keys: dict[str, Any] = {"arm": field.name_path if scope.uses_names else field.path}
    if field.experiment_path or survey.layout.preset:
        keys["experiment"] = field.experiment_path
    tests = _kind_test(survey, field)
    experiments = [found for found, _ in own]
    if _needs_arm_test(survey, scope, experiments, has_test=bool(tests)):
        labels = (label for found in experiments for label in scope.labels(found))
        tests[keys["arm"]] = list(dict.fromkeys(labels))
    return keys | {"exposure": tests} if tests else keys


def _kind_test(survey: Survey, field: ArmField) -> dict[str, Any]:
    if not field.kinds:
        return {}
    # The vendor's other names for an exposure stay, since it may switch to one.
    usual = (survey.layout.get("exposure") or {}).get(survey.outline.event, [])
    if set(field.kinds) <= set(usual if isinstance(usual, list) else [usual]):
        return {survey.outline.event: usual}
    return {survey.outline.event: list(field.kinds) if len(field.kinds) > 1 else field.kinds[0]}


def _needs_arm_test(survey: Survey, scope: Scope, experiments: list[Found], has_test: bool) -> bool:
    """Whether the arms must be listed. Otherwise an arm that comes later is refused, not lost."""
    if survey.layout.preset and not has_test:
        return True  # something must take the place of the preset's test
    if any(path.endswith("$feature_flag_variant_key") for path in survey.outline.paths):
        return False  # the arms are in two fields then, and a test of one would lose the other's
    others = [label for each in experiments for label in each.arms.outside + each.arms.strays]
    if scope.is_table:
        return bool(others or survey.armless.total())
    return not all(map(is_no_arm, others))
