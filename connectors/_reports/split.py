"""The report of an experiment whose records were found on more than one partition."""

from dataclasses import replace
from typing import Any, TypeVar

from streaming_ci._intervals import Comparison
from streaming_ci._report import ContrastRow, Decision, Report, blocking, caution

Difference = TypeVar("Difference", ContrastRow, Comparison)

_CODE = "split_experiment"
_NO_ENDS: dict[str, Any] = dict.fromkeys(("lower", "upper", "anytime_lower", "anytime_upper"))


def as_split(report: Report) -> Report:
    warnings = [caution(_CODE), *report.warnings]
    arms = [row.arm for row in report.arms]
    return replace(
        report,
        arms=[replace(row, **_NO_ENDS) for row in report.arms],
        contrasts=list(map(without_intervals, report.contrasts)),
        comparisons=list(map(without_intervals, report.comparisons)),
        decision=report.decision and Decision(None, arms, None, None, blocking(warnings, True)),
        warnings=warnings,
    )


def is_split(report: Report) -> bool:
    return any(each.code == _CODE for each in report.warnings)


def without_intervals(row: Difference) -> Difference:
    lift: dict[str, Any] = {"lift_lower": None, "lift_upper": None} if hasattr(row, "lift") else {}
    return replace(row, p_value=None, verdict="undecided", **_NO_ENDS, **lift)
