"""The join of exposures and actions, for a service that feeds an `Experiment` itself."""

import contextlib
import math
import struct
from collections.abc import Mapping
from typing import Any

from ..._base.errors import InvalidDesign, InvalidEvent, TooManyPending
from ..._base.ids import PLACEHOLDER, check_id, optional_id, usable_ids
from ..._base.limits import Label
from ..._base.locks import changing
from ..._base.text import quote
from ..._base.times import Duration, Timestamp, is_date
from ..._decision import Counts
from ..._events import REWARD, Choices, Covariates, OutOfPlay, PerArm
from ..._experiment import Experiment
from ..feed import Feed
from ..rules import MAX_PENDING, MAX_UNITS, JoinRules, check_max_units
from .matcher import UnitMatcher
from .metric_rules import MetricRule
from .no_arm import NO_ARM, is_no_arm


class UnitJoin(Feed):
    """Counts each unit, such as a user, once: at its first exposure, with what it did afterwards.

    The experiment's metrics say which actions count and how they add up. Without metrics, a
    unit's reward is the sum of its actions' `reward` fields. Give events in the order that they
    happened. A `timestamp` is now unless given. Safe across threads.

    Parameters
    ----------
    experiment
        Gets each unit when its window closes, in order of first exposure. It can have one join.
    reward_window
        How long after a unit's first exposure its actions count: seconds, a timedelta or "1d".
    max_pending, max_units
        How many windows may be open, and how many units may be remembered on the way to the
        horizon, before `expose` raises TooManyPending.

    Examples
    --------
    >>> revenue = {"when": {"event": "purchase"}, "value": "amount", "cap": 500}
    >>> experiment = Experiment(["a", "b"], horizon=100, metrics={"revenue": revenue})
    >>> join = UnitJoin(experiment, reward_window="1h")
    >>> join.expose("u7", "b", [0.5, 0.5], timestamp=0)
    >>> join.action("u7", {"event": "purchase", "amount": 30}, timestamp=60)
    >>> join.action("u7", {"event": "purchase", "amount": 12}, timestamp=90)
    >>> join.advance(timestamp=3601)
    >>> join.report().arms[1].sample_mean
    42.0
    """

    _KIND = "UnitJoin"
    _matcher: UnitMatcher

    def __init__(
        self,
        experiment: Experiment,
        *,
        reward_window: Duration,
        max_pending: int = MAX_PENDING,
        max_units: int = MAX_UNITS,
    ) -> None:
        super().__init__(experiment, max_pending)
        buffer = self._buffer
        if any(isinstance(join, UnitMatcher) for join in buffer.joins):
            raise InvalidDesign(
                "this experiment has a UnitJoin already, and a second would count its units again"
            )
        for metric in buffer.design.measured:
            if metric.source:
                raise InvalidDesign(
                    f"metric {quote(metric.name)} has a source, but here actions come from no "
                    "topic or file; tell them apart with when"
                )
        rules = JoinRules.checked(buffer.checker, reward_window, unit="unit")
        self._max_units = check_max_units(max_units)
        self._settings = {"reward_window": rules.window_seconds, "max_units": self._max_units}
        design = buffer.design
        self._rules = [
            MetricRule(each, each.value if design.metrics else "reward") for each in design.measured
        ]
        self._attach(UnitMatcher(rules, buffer.checker, buffer.release_all, Counts()))

    @changing
    def expose(
        self,
        unit: str | int | None,
        arm: Label,
        propensities: PerArm | float | None = None,
        *,
        alias: str | int | None = None,
        timestamp: Timestamp | None = None,
        predictions: PerArm | None = None,
        policies: Choices | None = None,
        segment: Label | None = None,
        covariates: Covariates | None = None,
    ) -> None:
        """Take in that a unit was shown an arm. After its first time, that is only counted, and
        needs no propensities. An `alias` is a second id of the unit, as in `link`.

        An exposure is also only counted if it has no id, if its arm has probability 0, or if that
        is what a flag gives an outsider, such as "disabled".
        """
        key, second = _ids(optional_id(unit, "unit"), optional_id(alias, "alias"))
        extras = predictions, policies, segment, covariates
        if is_no_arm(arm, self._buffer.design.arms):
            if second:
                self._reward(key, b"", timestamp, alias=second)
            key, second = "", None
            moment, numbers = self._moment(timestamp), REWARD.pack(NO_ARM)
        elif key in ("", PLACEHOLDER):
            moment, numbers = self._arm_alone(arm, timestamp)
        elif self._matcher.knows(key) or self._matcher.knows(second):
            moment, numbers = self._arm_alone(arm, timestamp)
            # The id that is known may prove to be shared, and then the other is a new unit's.
            if second:
                with contextlib.suppress(InvalidEvent, InvalidDesign, TooManyPending):
                    moment, numbers = self._assignment(arm, propensities, timestamp, *extras)
        else:
            moment, numbers = self._first_exposure(key, arm, propensities, timestamp, *extras)
        self._matcher.assign(key, moment, numbers, second)
        self._pass(moment)

    @changing
    def action(
        self,
        unit: str | int | None,
        fields: Mapping[str, Any],
        *,
        alias: str | int | None = None,
        id: str | int | None = None,
        timestamp: Timestamp | None = None,
    ) -> None:
        """Take in something that anyone did. With an `id`, sending it again is harmless."""
        if not isinstance(fields, Mapping):
            raise InvalidEvent(f"an action's fields must be a mapping, not {quote(fields)}")
        found = [rule.value_in(dict(fields)) for rule in self._rules]
        matches, second = not all(map(math.isnan, found)), optional_id(alias, "alias")
        key, second = _ids(optional_id(unit, "unit") if matches or second else None, second)
        if matches:
            values = struct.pack(f"<{len(found)}d", *found)
            self._reward(key, values, timestamp, optional_id(id), second)
            return
        moment = self._moment(timestamp)
        if second:
            self._matcher.reward(key, moment, b"", dated=is_date(timestamp), alias=second)
        self._matcher.pass_over(1)
        self._pass(moment)

    @changing
    def link(
        self, unit: str | int, alias: str | int, *, timestamp: Timestamp | None = None
    ) -> None:
        """Take in that two ids are one person, as at a login.

        It holds if either is exposed already, or is within one window or an hour.
        """
        key, second = _ids(check_id(unit, "unit"), check_id(alias, "alias"))
        self._reward(key, b"", timestamp, alias=second)

    def _first_exposure(
        self,
        key: str,
        arm: Label,
        propensities: PerArm | float | None,
        timestamp: Timestamp | None,
        *extras: Any,
    ) -> tuple[int, bytes]:
        """Check the exposure of a new unit, and give its time and its numbers."""
        if propensities is None and self._buffer.design.split is None:
            raise InvalidEvent(
                f"this is the first exposure of {quote(key)}, so it needs propensities"
            )
        matcher, horizon = self._matcher, self._buffer.design.horizon
        if matcher.has_units(self._max_units) and not matcher.has_units(horizon):
            raise TooManyPending(
                f"the experiment has {self._max_units:,} units, which is max_units"
            )
        try:
            return self._assignment(arm, propensities, timestamp, *extras)
        except OutOfPlay:  # the arm was not drawn, as when a user is forced into it
            return self._arm_alone(arm, timestamp)

    def _arm_alone(self, arm: Label, timestamp: Timestamp | None) -> tuple[int, bytes]:
        """Give the time and the numbers of an exposure that can make no unit."""
        position = self._buffer.design.position(arm, InvalidEvent)
        return self._moment(timestamp), REWARD.pack(position)


def _ids(unit: str | None, alias: str | None) -> tuple[str, str | None]:
    """Give an event's id, which is empty if it has none, and its second one if it has two."""
    ids = usable_ids((unit, alias))
    return ids[0] if ids else "", ids[1] if len(ids) > 1 else None
