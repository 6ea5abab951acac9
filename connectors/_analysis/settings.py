"""How the user wants a log read, and for which experiments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from streaming_ci._base.times import DAWN, NEVER

from .._config import Config


class Request(NamedTuple):
    """One experiment to analyse."""

    settings: dict[str, Any]  # those of `Experiment` that the user gave; the log supplies the rest
    joining: dict[str, Any]  # and those of `JoinRules`
    start: int = DAWN


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    requests: Sequence[Request]  # several only with a config
    config: Config | None = None  # whose logs may hold other experiments' events too
    where: Sequence[tuple[str, str]] = ()
    order_by: str | None = None
    keep_order: bool = False
    skip_invalid: bool = False
    encoding: str | None = None
    as_of: int = NEVER  # when the export was taken
    every: int | None = None
    count_column: str | None = None  # empty if the user says that there is none
    no_propensities: bool = False

    def joining(self, name: str) -> Any:
        """That setting of the first experiment to have it."""
        given = (each.joining.get(name) for each in self.requests)
        return next((each for each in given if each is not None), None)

    @property
    def joined(self) -> bool:
        return self.joining("reward_window") is not None

    @property
    def needs_propensities(self) -> bool:
        return not (self.count_column or any(each.settings.get("split") for each in self.requests))

    @property
    def arms(self) -> list[str]:
        """Those that the user listed."""
        return list({arm: None for each in self.requests for arm in each.settings.get("arms", ())})
