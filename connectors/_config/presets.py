"""How analytics vendors write their events. Each preset is a `[sources]` table."""

from collections.abc import Collection
from typing import Any

PRESETS: dict[str, dict[str, Any]] = {
    "posthog": {
        "unit": "distinct_id",
        "alias": [
            "properties.$anon_distinct_id",
            # So that such an event is rejected if its properties cannot be read.
            {"path": "properties.$anon_distinct_id", "when": {"event": "$identify"}},
            # On any other event, this is a property of the user's own.
            {
                "path": "properties.alias",
                "when": {"event": ["$create_alias", "$merge_dangerously"]},
            },
        ],
        "id": "uuid",
        "timestamp": "timestamp",
        "exposure": {"event": ["$feature_flag_called", "$experiment_exposure"]},
        "experiment": "properties.$feature_flag",
        "arm": "properties.$feature_flag_response",
    },
    "segment": {
        "unit": "anonymousId",
        "alias": ["userId", "previousId"],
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
# The exposure tests that have grown, as workers' state has them. It has only each first alias, too.
FIRST_EXPOSURES = {"posthog": {"event": ["$feature_flag_called"]}}


def preset_for(columns: Collection[str]) -> str | None:
    """The one whose exports have these columns."""
    for name, keys in PRESETS.items():
        if all(keys[each] in columns for each in ("unit", "timestamp")):
            return name
    return None
