"""The rows of a report as cells of text."""

import math
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

from .._intervals import Comparison
from .blocked import blocking
from .document import ArmRow, ContrastRow, Document, PolicyRow

_Report = TypeVar("_Report", bound=Document)
_ARMS = {"arm", "baseline", "leader", "contenders", "winner"}


def decimals(report: Document) -> int:
    """Enough to show two digits of the smallest standard error."""
    errors = [row.stderr for row in report.arms if row.stderr and row.lower is not None]
    return max(1 - math.floor(math.log10(min(errors))), 0) if errors else 3


def by_names(report: _Report) -> _Report:
    """With each arm's name, where it has one, in the place of its number."""
    names = {row.arm: row.name or row.arm for row in report.arms}
    if len(set(names.values())) < len(names) or not any(row.name for row in report.arms):
        return report

    def renamed(value: Any, is_arm: bool = False) -> Any:
        if isinstance(value, list):
            return [renamed(each, is_arm) for each in value]
        if is_dataclass(value) and not isinstance(value, type):
            own = {each.name: getattr(value, each.name) for each in fields(value)}
            return replace(value, **{key: renamed(each, key in _ARMS) for key, each in own.items()})
        return names.get(value, value) if is_arm else value

    def by_name(shares: dict[str, float] | None) -> dict[str, float] | None:
        return shares and {names[arm]: share for arm, share in shares.items()}

    named: _Report = renamed(report)
    return replace(named, allocation=by_name(report.allocation), split=by_name(report.split))


def for_people(report: Document) -> Document:
    """Where rewards are 0 or 1, values and ends that no rate can have are cut off."""
    if report.interval != "wilson":
        return report

    def cut(row: Any, low: float) -> Any:
        names = "estimate", "lower", "upper", "anytime_lower", "anytime_upper"
        known = {name: value for name in names if (value := getattr(row, name)) is not None}
        return replace(row, **{name: min(max(value, low), 1.0) for name, value in known.items()})

    return replace(
        report,
        arms=[cut(row, 0.0) for row in report.arms],
        contrasts=[cut(row, -1.0) for row in report.contrasts],
        comparisons=[cut(row, -1.0) for row in report.comparisons],
    )


class RowText:
    """Gives a row's cells by their headers. `truth` adds the true values of a simulation."""

    def __init__(self, report: Document, truth: Mapping[str, float] | None = None) -> None:
        self._report, self._truth, self._digits = report, truth, decimals(report)
        self._judges = not blocking(report)

    def arm(self, row: ArmRow) -> dict[str, str]:
        shown = {"arm": row.arm, "pulls": f"{row.pulls:,}"} | self._true(row.arm)
        return shown | self._estimate("value", row)

    def policy(self, row: PolicyRow) -> dict[str, str]:
        shown = {"policy": row.name, "agrees": f"{row.pulls:,}", "support": f"{row.support:.1%}"}
        return shown | self._estimate("value", row)

    def contrast(self, row: ContrastRow) -> dict[str, str]:
        compared = bool(self._report.comparisons)
        shown = {"paper's contrast" if compared else "contrast": f"{row.arm} - {row.baseline}"}
        return shown | self._difference(row) | ({} if compared else self._verdict(row))

    def comparison(self, row: Comparison, first: dict[str, str] | None = None) -> dict[str, str]:
        shown = dict(first or {f"against {row.baseline}": row.arm})
        shown["lift"] = "-" if row.lift is None else _percent(row.lift)
        shown[f"{self._report.status} lift"] = _span(row.lift_lower, row.lift_upper, _percent)
        shown |= self._difference(row) | self._verdict(row)
        return shown if row.guardrail is None else shown | {"guardrail": row.guardrail}

    def _verdict(self, row: ContrastRow | Comparison) -> dict[str, str]:
        return {"verdict": row.verdict} if self._judges else {}

    def _difference(self, row: ContrastRow | Comparison) -> dict[str, str]:
        shown = self._true(row.arm, row.baseline) | self._estimate("difference", row)
        if self._judges and self._report.status == "final":
            shown["p-value"] = _p_value(row.p_value)
        return shown

    def _estimate(self, name: str, row: Any) -> dict[str, str]:
        return {
            name: self._number(row.estimate),
            f"{self._report.status} interval": _span(row.lower, row.upper, self._number),
            "anytime interval": _span(row.anytime_lower, row.anytime_upper, self._number),
        }

    def _true(self, arm: str, baseline: str | None = None) -> dict[str, str]:
        if self._truth is None:
            return {}
        return {"true": self._number(self._truth[arm] - (self._truth[baseline] if baseline else 0))}

    def _number(self, value: float | None) -> str:
        if value is None:
            return "-"
        plain = self._digits <= 9 and abs(value) < 1e15
        return f"{value:.{self._digits}f}" if plain else f"{value:.6g}"


def _span(low: float | None, high: float | None, show: Callable[[Any], str]) -> str:
    return "-" if low is None else f"[{show(low)}, {show(high)}]"


def share_text(share: float) -> str:
    """An arm at the floor is still drawn, so it never reads as zero."""
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"


def _percent(share: float) -> str:
    return f"{share:+.1%}" if abs(share) < 1 else f"{share:+,.0%}"


def _p_value(p_value: float | None) -> str:
    return "-" if p_value is None else "<0.0001" if p_value < 1e-4 else f"{p_value:.4f}"
