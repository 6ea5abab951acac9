"""The settings of one metric: which actions feed it, how they add up, and what is good."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from .._base.errors import InvalidDesign
from .._base.limits import MAX_REWARD, check_bounds, check_goal, check_name, choice, number
from .._base.paths import flattened
from .._base.text import listing, quote, unknown
from .._base.times import SECOND, duration
from .kinds import KINDS, MEAN

MAX_METRICS = 32
AGGREGATES = ("sum", "any", "first", "max")


@dataclass(frozen=True)
class Metric:
    """One metric's settings in their normal form.

    `reward_bounds` includes what `cap` and `aggregate` imply, and durations are seconds. The
    setting `ratio = ["revenue", "orders"]` is the `kind` "ratio", with those names as `argument`.
    """

    name: str
    when: dict[str, list[Any]] = field(default_factory=dict)
    source: list[str] = field(default_factory=list)
    value: str | None = None
    aggregate: str = "sum"
    cap: float | None = None
    reward_bounds: tuple[float, float] | None = None
    goal: str = "maximize"
    guardrail: float | None = None
    history: float | None = None
    window: float | tuple[float, float] | None = None
    default: float | None = None  # for a value that is empty or absent
    kind: str = MEAN
    argument: Any = None

    @classmethod
    def checked(cls, name: str, given: Any) -> Self:
        if not isinstance(given, Mapping):
            raise InvalidDesign(f"its settings must be a mapping, not {quote(given)}")
        for key in given:
            if key not in _SETTINGS and key not in KINDS:
                raise InvalidDesign(unknown("key", key, [*_SETTINGS, *KINDS]))
        value, cap, guardrail, default = map(given.get, ("value", "cap", "guardrail", "default"))
        aggregate = choice("aggregate", given.get("aggregate", "sum"), AGGREGATES)
        if guardrail is not None and number("guardrail", guardrail) < 0:
            raise InvalidDesign(
                f"guardrail is the most that it may get worse, so it cannot be {guardrail}"
            )
        metric = cls(
            name,
            conditions("when", given.get("when", {})),
            [check_name("source", each) for each in _one_or_more(given.get("source", []))],
            None if value is None else check_name("value, the name of a field,", value),
            aggregate,
            None if cap is None else number("cap", cap),
            _bounds(check_bounds(given.get("reward_bounds")), cap, aggregate),
            check_goal(given.get("goal", "maximize")),
            None if guardrail is None else float(guardrail),
            _history(given.get("history")),
            _window(given.get("window")),
            None if default is None else number("default", default),
            *_kind_and_argument(given),
        )
        if metric.is_derived:
            metric._refuse_settings_of_parts()
        low, high = metric.limits
        if metric.default is not None and not low <= metric.default <= high:
            raise InvalidDesign(f"default {default} is outside its bounds [{low:g}, {high:g}]")
        return metric

    @property
    def is_derived(self) -> bool:
        """Whether it is worked out from other metrics, and so has no value in an event."""
        return self.kind != MEAN and KINDS[self.kind].is_derived

    @property
    def parts(self) -> tuple[str, ...]:
        """The metrics whose values it sums: those that it is derived from, or else itself."""
        return self.argument if self.is_derived else (self.name,)

    @property
    def limits(self) -> tuple[float, float]:
        return self.reward_bounds or (-MAX_REWARD, MAX_REWARD)

    @property
    def is_selective(self) -> bool:
        """Whether it says which actions are its own."""
        return bool(self.when or self.source)

    def save(self) -> dict[str, Any]:
        saved = {name: getattr(self, name) for name in _SETTINGS}
        for name in _SAVED_ONLY_IF_SET:
            if saved[name] is None:
                del saved[name]
        if self.kind != MEAN:
            saved[self.kind] = self.argument
        return saved

    def _refuse_settings_of_parts(self) -> None:
        allowed = Metric(self.name, goal=self.goal, guardrail=self.guardrail)
        extra = [key for key in _SETTINGS if getattr(self, key) != getattr(allowed, key)]
        if extra:
            raise InvalidDesign(
                f"a {self.kind} takes only goal and guardrail; set {listing(extra)} on the metrics "
                "that it is made of"
            )


_SETTINGS = [each.name for each in fields(Metric) if each.name not in ("name", "kind", "argument")]
_SAVED_ONLY_IF_SET = "history", "window", "default"


def check_metrics(given: Any, primary: Any, inherited: dict[str, Any]) -> dict[str, Metric]:
    """`inherited` holds the experiment's own settings, which are those of its primary metric."""
    if not isinstance(given, Mapping | None):
        raise InvalidDesign(f"metrics must map each name to its settings, not {quote(given)}")
    if len(given := given or {}) > MAX_METRICS:
        raise InvalidDesign(f"there are more than {MAX_METRICS} metrics, which is the limit")
    primary, metrics = primary_among(given, primary), {}
    for name, settings in given.items():
        check_name("a metric's name", name)
        try:
            own = settings.save() if isinstance(settings, Metric) else settings
            metrics[name] = Metric.checked(name, own)
            if name == primary:
                metrics[name] = _inheriting(metrics[name], own, inherited)
        except InvalidDesign as error:
            raise InvalidDesign(f"metric {quote(name)}: {error}") from None
    measured = [name for name, metric in metrics.items() if not metric.is_derived]
    for name, metric in metrics.items():
        for part in metric.parts:
            choice(f"metric {quote(name)}: each part of its {metric.kind}", part, measured)
    return metrics


def primary_among(metrics: Mapping[str, Any], primary: Any) -> str | None:
    if primary is None and len(metrics) > 1:
        raise InvalidDesign("with several metrics, primary must name the one that picks the winner")
    if primary is not None and not metrics:
        raise InvalidDesign(f"primary is {quote(primary)}, but there are no metrics")
    return next(iter(metrics), None) if primary is None else choice("primary", primary, metrics)


def _inheriting(metric: Metric, own: Mapping[str, Any], inherited: dict[str, Any]) -> Metric:
    merged = Metric.checked(metric.name, {**own, **inherited})
    for key in inherited:
        if own.get(key) is not None and getattr(metric, key) != getattr(merged, key):
            raise InvalidDesign(f"its {key} differs from the experiment's; give it once")
    return merged


def _history(given: Any) -> float | None:
    return None if given is None else _positive("history", given)


def _window(given: Any) -> float | tuple[float, float] | None:
    if not isinstance(given, list | tuple):
        return None if given is None else _positive("window", given)
    ends = [duration("window", each) / SECOND for each in given]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InvalidDesign(
            f'window must be a duration, or a start and a later end such as ["7d", "8d"], not '
            f"{quote(given)}"
        )
    return ends[0], ends[1]


def _positive(name: str, given: Any) -> float:
    if not (span := duration(name, given)):
        raise InvalidDesign(f"{name} must be longer than 0")
    return span / SECOND


def _kind_and_argument(given: Mapping[str, Any]) -> tuple[str, Any]:
    kinds = [kind for kind in KINDS if given.get(kind) is not None]
    if not kinds:
        return MEAN, None
    if len(kinds) > 1:
        raise InvalidDesign(f"it can have only one of {listing(kinds)}")
    kind = kinds[0]
    return kind, KINDS[kind].check(kind, given[kind])


def _one_or_more(values: Any) -> list[Any]:
    return list(values) if isinstance(values, list | tuple) else [values]


def conditions(name: str, when: Any) -> dict[str, list[Any]]:
    if not isinstance(when, Mapping):
        raise InvalidDesign(
            f'{name} must map fields to values, as in {{ event = "purchase" }}, not {quote(when)}'
        )
    found = {path: _one_or_more(wanted) for path, wanted in flattened(when, 64).items()}
    for path, wanted in found.items():
        check_name(f"a field in {name}", path)
        if not (wanted and all(isinstance(each, str | int | float) for each in wanted)):
            raise InvalidDesign(
                f"{name}: {quote(path)} must be text, a number, true, false or a list of those"
            )
    return found


def _bounds(
    given: tuple[float, float] | None, cap: Any, aggregate: str
) -> tuple[float, float] | None:
    if aggregate == "any":
        if cap is not None or given not in (None, (0.0, 1.0)):
            raise InvalidDesign("aggregate 'any' gives 0 or 1; leave out cap and reward_bounds")
        return 0.0, 1.0
    if cap is None:
        return given
    low, high = given or (0.0, MAX_REWARD)
    if not number("cap", cap) > low:
        raise InvalidDesign(f"cap must be above {low:g}, not {cap}")
    return check_bounds((low, min(high, cap)))
