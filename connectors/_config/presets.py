"""How analytics vendors write their events. Each preset is a `[sources]` table."""

from collections.abc import Collection
from typing import Any

PRESETS: dict[str, dict[str, Any]] = {
    "posthog": {
        "unit": "distinct_id",
        "alias": "properties.$anon_distinct_id",
        "id": "uuid",
        "timestamp": "timestamp",
        "exposure": {"event": "$feature_flag_called"},
        "experiment": "properties.$feature_flag",
        "arm": "properties.$feature_flag_response",
    },
    "segment": {
        "unit": "anonymousId",
        "alias": "userId",
        "id": "messageId",
        "timestamp": "timestamp",
        "exposure": {"event": "Experiment Viewed"},
        "experiment": "properties.experiment_id",
        "arm": "properties.variation_id",
    },
    "ga4": {
        "unit": "user_pseudo_id",
        "alias": "user_id",
        "id": "",
        "timestamp": "event_timestamp",
        "exposure": {"event_name": "experiment_viewed"},
        "experiment": "event_params.experiment_id",
        "arm": "event_params.variation_id",
    },
}


def preset_for(columns: Collection[str]) -> str | None:
    """The one whose exports have these columns."""
    for name, keys in PRESETS.items():
        if all(keys[each] in columns for each in ("unit", "timestamp")):
            return name
    return None
