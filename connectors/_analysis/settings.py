"""An analysis's settings, once its keywords and its config are merged."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from streaming_ci._base.times import NEVER

from .._batches import Spelling
from .._config import Config, ExperimentSettings
from .mode import Mode


@dataclass(frozen=True)
class Request:
    """One experiment to analyse.

    A config settles all of it, and has the keywords merged in. Without one, the log supplies what
    the keywords leave out.
    """

    design: Mapping[str, Any]  # the keywords that are settings of `Design`
    joining: Mapping[str, Any]  # and of `JoinRules`
    configured: ExperimentSettings | None = None

    @property
    def has_horizon(self) -> bool:
        return self.stated("horizon") is not None

    @property
    def fill(self) -> Any:
        """What an empty reward counts as, where rewards are not joined."""
        return self.joining.get("default_reward") if self.stated("reward_window") is None else None

    @property
    def is_windowless(self) -> bool:
        """Whether it counts units by all that they did in the log."""
        return self.stated("unit") is not None and self.stated("reward_window") is None

    def stated(self, name: str) -> Any:
        """A setting of the design or of the join, or None if it is left to the log."""
        if self.configured is None:
            return self.design.get(name, self.joining.get(name))
        design, rules = self.configured.design, self.configured.rules
        return getattr(design if hasattr(design, name) else rules, name)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Which experiments to analyse, and how to read their log. `merge_settings` makes them."""

    requests: Sequence[Request]  # several only with a config
    config: Config | None = None  # whose logs may hold other experiments' events too
    mode: Mode = field(default_factory=Mode)
    fields: Mapping[str, str] = field(default_factory=dict)  # which go before every source's own
    decimal_mark: str = "."
    only_chosen: bool = False
    where: Sequence[tuple[str, str]] = ()
    order_by: str | None = None
    keep_order: bool = False
    skip_invalid: bool = False
    as_of: int = NEVER  # when the export was taken
    every: int | None = None
    may_be_counts: bool = True  # the user has not said whether the log is a table of counts
    may_repeat_units: bool = True  # the user has not said that no further column names a unit

    def spelling(self, config_name: str | None) -> Spelling:
        """How the source of that name is read, before anything is learnt from its rows."""
        spelling = Spelling() if self.config is None else self.config.spelling(config_name)
        return replace(
            spelling.with_fields(**self.fields),
            decimal_mark=self.decimal_mark,
            only_chosen=self.only_chosen,
        )

    @property
    def config_names(self) -> Collection[str]:
        """The names that a source may have in the config."""
        return () if self.config is None else self.config.source_names

    @property
    def unit(self) -> str | None:
        """The unit's field, in the first experiment that has one."""
        return next(iter(self._stated("unit")), None)

    @property
    def joined(self) -> bool:
        return bool(self._stated("reward_window"))

    @property
    def fills_rewards(self) -> bool:
        return any(request.fill is not None for request in self.requests)

    @property
    def checks_units(self) -> bool:
        return self.may_repeat_units and self.mode.has_draws

    @property
    def needs_propensities(self) -> bool:
        return self.mode.has_draws and not self._stated("split")

    @property
    def arms(self) -> list[str]:
        """Those that the user listed."""
        return list({str(arm): None for arms in self._stated("arms") for arm in arms})

    def _stated(self, name: str) -> list[Any]:
        values = (request.stated(name) for request in self.requests)
        return [value for value in values if value is not None]
