"""The report of an experiment whose records were found on more than one partition."""

from dataclasses import replace
from typing import Any

from streaming_ci._report import ContrastRow, Report, caution

_CODE = "split_experiment"
_NO_ENDS: dict[str, Any] = dict.fromkeys(("lower", "upper", "anytime_lower", "anytime_upper"))


def as_split(report: Report) -> Report:
    return replace(
        report,
        arms=[replace(row, **_NO_ENDS) for row in report.arms],
        contrasts=list(map(without_intervals, report.contrasts)),
        warnings=[caution(_CODE), *report.warnings],
    )


def is_split(report: Report) -> bool:
    return any(each.code == _CODE for each in report.warnings)


def without_intervals(row: ContrastRow) -> ContrastRow:
    return replace(row, p_value=None, verdict="undecided", **_NO_ENDS)
