"""The report of an experiment whose records were found on more than one partition."""

from dataclasses import replace
from typing import Any, TypeVar

from streaming_ci._decision import Decision
from streaming_ci._intervals import Comparison
from streaming_ci._report import ContrastRow, MetricRows, Report

Difference = TypeVar("Difference", ContrastRow, Comparison)
_Rows = TypeVar("_Rows", Report, MetricRows)

_CODE = "split_experiment"
_NO_ENDS: dict[str, Any] = dict.fromkeys(("lower", "upper", "anytime_lower", "anytime_upper"))


def as_split(report: Report) -> Report:
    """Withhold every interval, and all that rests on one, from a report with that warning."""
    decision = report.decision
    if decision is not None:
        arms = [row.arm for row in report.arms]
        decision = Decision(None, arms, None, None, decision.blocked_by)
    return replace(
        _stripped(report),
        contrasts=list(map(without_intervals, report.contrasts)),
        metrics=list(map(_stripped, report.metrics)),
        policies=[],
        segments=[],
        decision=decision,
    )


def _stripped(rows: _Rows) -> _Rows:
    arms = [replace(row, **_NO_ENDS) for row in rows.arms]
    return replace(rows, arms=arms, comparisons=list(map(without_intervals, rows.comparisons)))


def is_split(report: Report) -> bool:
    return any(each.code == _CODE for each in report.warnings)


def without_intervals(row: Difference) -> Difference:
    own: dict[str, Any] = {}
    if isinstance(row, Comparison):
        own = {"lift_lower": None, "lift_upper": None, "guardrail": row.guardrail and "unknown"}
    return replace(row, p_value=None, verdict="undecided", **_NO_ENDS, **own)
