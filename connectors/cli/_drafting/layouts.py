"""Where a source has its users and its times: as a vendor writes them, or under usual names."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from streaming_ci._base.times import instant

from ..._batches import NO_COLUMN, Column, Fields, Spelling
from ..._config import PRESETS, load_config, preset_for
from ..._reading import read_times
from . import names
from .document import escaped
from .groups import may_name_a_group
from .outline import Outline

# A duration or a count can be read as a Unix time too, and then falls before this.
_EARLIEST_LIKELY_TIME = instant("1990-01-01")
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Layout:
    """`keys` are those of its `[sources]` table, which go over its `preset`'s."""

    preset: str = ""
    keys: dict[str, Any] = field(default_factory=dict)

    def get(self, key: str) -> Any:
        return self.keys.get(key, PRESETS.get(self.preset, {}).get(key, ""))

    @property
    def ids(self) -> list[Any]:
        """The fields that name a user, each as `alias` would list it."""
        aliases = self.get("alias")
        entries = [self.get("unit"), *([aliases] if isinstance(aliases, str) else aliases)]
        return [each for each in entries if each]

    @functools.cached_property
    def spelling(self) -> Spelling:
        """How `analyze` will read the source's ids and times."""
        table = ({"preset": self.preset} if self.preset else {"timestamp": NO_COLUMN}) | self.keys
        config = load_config({"sources": {"own": escaped(table)}}, "serve")
        return config.spelling("own")

    @property
    def is_of_events(self) -> bool:
        """Whether its rows can be joined with others."""
        return bool(self.ids and self.get("timestamp"))


def layouts_of(outlines: Mapping[str, Outline]) -> dict[str, Layout]:
    """Lay out each source. Events that name no user at all are joined by their accounts."""
    layouts = {name: _layout_of(outline) for name, outline in outlines.items()}
    has_events = len(outlines) > 1 or any(each.event for each in outlines.values())
    if has_events and not any(each.ids for each in layouts.values()):
        for name, outline in outlines.items():
            if group := next(filter(may_name_a_group, outline.columns), ""):
                layouts[name] = Layout(keys={"unit": group} | layouts[name].keys)
    return layouts


def _layout_of(outline: Outline) -> Layout:
    columns = outline.columns
    if "distinct_id" in columns and "data.event" in outline.examples:
        return _posthog_capture(outline)
    if preset := preset_for(columns):
        return Layout(preset)
    if {"userId", "timestamp"} <= columns.keys() and columns.keys() & {"messageId", "properties"}:
        return Layout("segment", {"unit": "userId", "alias": "previousId"})  # as a server sends it
    return Layout(keys=_usual_keys(outline))


def _posthog_capture(outline: Outline) -> Layout:
    """Lay out PostHog's capture topic, whose records have the event as JSON text in `data`."""
    keys = {key: _inside_data(value) for key, value in PRESETS["posthog"].items()}
    # Older records have only the time of their arrival, and the client's own if it sent one.
    times = filter(outline.is_always_set, ("timestamp", "data.timestamp"))
    keys["timestamp"] = next(times, "now")
    own = {key: value for key, value in keys.items() if value != PRESETS["posthog"][key]}
    return Layout("posthog", own)


def _inside_data(value: Any) -> Any:
    """Move the paths in a preset's value. The ids and the time are outside `data` too."""
    if isinstance(value, dict):
        return {
            "data.event" if key == "event" else key: _inside_data(each)
            for key, each in value.items()
        }
    if isinstance(value, list):
        return list(map(_inside_data, value))
    return f"data.{value}" if value.startswith("properties.") else value


def _usual_keys(outline: Outline) -> dict[str, Any]:
    ids = _ids(outline)
    time = _time_field(outline)
    order = outline.date_orders.get(time)
    keys = {
        "unit": ids[0] if ids else "",
        "alias": ids[1] if len(ids) == 2 else ids[1:],
        "id": names.EVENT_ID.first(outline.columns),
        "timestamp": time,
        "time_format": order.time_format if order else "",
    }
    return {key: value for key, value in keys.items() if value}


def _ids(outline: Outline) -> list[str]:
    """List the id from before a login first, as the presets do."""
    user = names.USER.first(path for path in outline.columns if path in outline.examples)
    visitor = names.VISITOR.first(outline.columns)
    # Several people may share a device, so it stands for a user only where some have no id.
    if not visitor and not (user and outline.is_always_set(user)):
        visitor = names.DEVICE.first(outline.columns)
    if not (user or visitor):
        user = names.USER.first(outline.paths)  # as in `order.customer`
    earlier = names.PREVIOUS_ID.first(outline.columns)
    return [path for path in (visitor, user, earlier) if path]


def _time_field(outline: Outline) -> str:
    """Prefer a column that nearly every row has, since a conversion's time is not the row's."""
    candidates = names.TIME.among(outline.columns) or names.TIME.among(outline.paths)
    for path in candidates:
        is_time = path in outline.date_orders or _holds_times(outline.examples.get(path, set()))
        if is_time and outline.share_with(path) >= _NEARLY_ALL:
            return path
    return next((path for path in candidates if names.snake_case(path) == "timestamp"), "")


def _holds_times(examples: set[str]) -> bool:
    times = read_times(Column(sorted(examples)), Fields())
    return bool((times.values > _EARLIEST_LIKELY_TIME).sum() > len(examples) / 2)
