"""A config's `[sources]` tables, checked and with their presets filled in."""

import json
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import msgspec

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.limits import choice
from streaming_ci._base.paths import flattened
from streaming_ci._base.text import quote
from streaming_ci._design import conditions
from streaming_ci._join import OneOf

from .._batches import FIELD_NAMES, Alias, Fields, Spelling
from .presets import FIRST_EXPOSURES, PRESETS

# A checked table has these two as JSON, apart from the fields that a source may rename.
EXPOSURE = "exposure test"
ALIASES = "alias list"
MAX_ALIASES = 8


def checked_source(values: Any, used: Collection[str], units: set[str | None]) -> dict[str, str]:
    """Give a table as text under each key. The experiments go by the `used` fields and `units`."""
    if not isinstance(values, dict):
        raise InvalidDesign("this must be a table")
    values = dict(values)
    # These two are settings, unless a metric goes by a field of that name.
    if "preset" in values and "preset" not in used:
        preset = dict(PRESETS[choice("preset", values.pop("preset"), PRESETS)])
        if not units.isdisjoint(values):
            del preset["unit"]
        values = preset | values
    is_test = isinstance(values.get("exposure"), dict) or "exposure" not in used
    tests = conditions("exposure", values.pop("exposure", {})) if is_test else {}
    aliases = _checked_aliases(values.pop("alias")) if "alias" in values else {}
    paths = flattened(values, 64) | aliases
    if tests:
        paths[EXPOSURE] = _as_text(tests)
    source = msgspec.convert(paths, dict[str, str])
    Fields(**{key: source[key] for key in source.keys() & FIELD_NAMES})
    return source


def spelling_of(name: str | None, source: Mapping[str, str], fields: Fields) -> Spelling:
    """Give the spelling of a checked source, whose `fields` are those of the whole config."""
    renamed = {key: path for key, path in source.items() if key not in FIELD_NAMES}
    fields = replace(fields, **{key: source[key] for key in source.keys() - renamed.keys()})
    exposure = _tests(json.loads(renamed.pop(EXPOSURE, "{}")))
    listed = json.loads(renamed.pop(ALIASES, "[]"))
    aliases = [Alias(path, _tests(when)) for path, when in listed]
    if not aliases and renamed.get("alias"):
        aliases = [Alias(renamed["alias"], {})]
    return Spelling(fields, name, renamed, exposure, aliases=tuple(aliases))


def as_first_released(source: Mapping[str, str]) -> dict[str, str]:
    """Give a checked source without what the presets have gained since their first release.

    A worker pauses an experiment whose sources differ from those in its state, and a preset that
    has learnt more of its vendor is no such change.
    """
    released = dict(source)
    for name in PRESETS:
        preset = checked_source({"preset": name}, (), set())
        if ALIASES in preset and source.get(ALIASES) == preset[ALIASES]:
            del released[ALIASES]
        if name in FIRST_EXPOSURES and source.get(EXPOSURE) == preset[EXPOSURE]:
            released[EXPOSURE] = _as_text(FIRST_EXPOSURES[name])
    return released


def _checked_aliases(given: Any) -> dict[str, str]:
    """Give the first path as `alias`, and the whole list too if it says more than that."""
    entries = given if isinstance(given, list) else [given]
    if len(entries) > MAX_ALIASES:
        raise InvalidDesign(f"alias may list at most {MAX_ALIASES} fields")
    aliases = [_checked_alias(each) for each in entries if each != ""]
    if not aliases:
        return {"alias": ""}
    first, when = aliases[0]
    if len(aliases) == 1 and not when:
        return {"alias": first}
    return {"alias": first, ALIASES: _as_text(aliases)}


def _checked_alias(entry: Any) -> tuple[str, dict[str, list[Any]]]:
    if isinstance(entry, str):
        return entry, {}
    if isinstance(entry, dict) and entry.keys() <= {"path", "when"}:
        path = entry.get("path")
        if path and isinstance(path, str):
            return path, conditions("an alias's when", entry.get("when", {}))
    raise InvalidDesign(
        'alias must be a field, a table such as { path = "old_id", when = { event = "merge" } }, '
        f"or a list of those, not {quote(entry)}"
    )


def _tests(when: Mapping[str, list[Any]]) -> dict[str, OneOf]:
    return {path: OneOf.of(wanted) for path, wanted in when.items()}


def _as_text(value: Any) -> str:
    return json.dumps(value, sort_keys=True)
