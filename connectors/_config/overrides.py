"""Settings that go before a config's, as a command's flags do."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

# An experiment has these of its primary metric, so a config may state them in either place.
_OF_PRIMARY_METRIC = "goal", "reward_bounds"


@dataclass(frozen=True)
class Overrides:
    """They are merged into an experiment's table as it was written, before anything is checked."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)  # for what neither states
    experiment: str | None = None  # the only one that they apply to

    def of(self, name: str) -> "Overrides":
        """Those that apply to that experiment."""
        return self if self.experiment in (None, name) else Overrides()

    def merged(self, table: Mapping[str, Any]) -> dict[str, Any]:
        merged = {**self.defaults, **table, **self.settings}
        if merged.get("reward_window") is None and "default_reward" in self.settings:
            # Without a window it fills empty cells, which is no setting of an experiment.
            del merged["default_reward"]
        if isinstance(merged.get("metrics"), Mapping):
            merged["metrics"] = self._merged_metrics(merged["metrics"], merged.get("primary"))
        return merged

    def replaced_fields(self, table: Mapping[str, Any]) -> list[str]:
        """The fields that the table names and these replace. Its sources may still rename them."""
        names = []
        if "unit" in self.settings:
            names.append(table.get("unit"))
        if "covariates" in self.settings and isinstance(table.get("covariates"), list):
            names += table["covariates"]
        return [name for name in names if isinstance(name, str)]

    def _merged_metrics(self, metrics: Mapping[str, Any], primary: Any) -> dict[str, Any]:
        replaced = self.settings.keys() & _OF_PRIMARY_METRIC
        merged = dict(metrics)
        for name, metric in metrics.items():
            if isinstance(metric, Mapping) and (name == primary or len(metrics) == 1):
                merged[name] = {key: metric[key] for key in metric if key not in replaced}
        return merged
