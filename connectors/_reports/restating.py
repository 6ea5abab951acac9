"""Reports with what only a log file can tell of them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from streaming_ci._decision import caution
from streaming_ci._report import Report


def anytime_alone(report: Report) -> Report:
    """For a log with no propensities, which supports no other interval and no verdict."""
    unknown: dict[str, Any] = dict.fromkeys(("stderr", "lower", "upper"))
    about_bandit = "propensity", "starved", "grouped_by_arm"
    about_rewards = [each for each in report.warnings if not each.code.startswith(about_bandit)]
    return replace(
        report,
        arms=[replace(row, **unknown) for row in report.arms],
        contrasts=[
            replace(row, p_value=None, verdict="undecided", **unknown) for row in report.contrasts
        ],
        comparisons=[],
        decision=None,
        allocation=None,
        warnings=[caution("no_propensities"), *about_rewards],
    )


def with_arm_names(report: Report, names: Mapping[str, str]) -> Report:
    if not names:
        return report
    return replace(report, arms=[replace(row, name=names.get(row.arm)) for row in report.arms])
