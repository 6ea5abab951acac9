"""Why a report is blocked, and what people may then be shown of it."""

import re
from dataclasses import replace
from typing import Any, TypeVar

from .._decision import blocks_contrasts
from .._intervals import Comparison
from .document import Document

_Report = TypeVar("_Report", bound=Document)
_SENTENCE_END = re.compile(r"(?<=\.)\s+(?=[A-Z])")


def blocking(report: Document) -> list[str]:
    """List the codes with which no verdict is safe to act on."""
    if report.decision is not None:
        return report.decision.blocked_by
    return sorted({each.code for each in report.warnings if blocks_contrasts(each.code)})


def faults(report: Document) -> list[str]:
    """List the blocking codes that put the numbers in doubt. `min_duration` only asks for time."""
    return [code for code in blocking(report) if code != "min_duration"]


def is_too_early(report: Document) -> bool:
    """Say whether nothing but time stands between the report and a result."""
    return bool(blocking(report)) and not faults(report)


def withholds_comparisons(report: Document) -> bool:
    """Say whether people get the arms' own numbers alone, since a difference reads as a result.

    A report with only contrasts keeps them, as its warnings say which of their intervals hold.
    """
    return bool(faults(report) and report.comparisons)


def cause_in(message: str) -> str:
    """Give a warning's first sentence, which states its cause."""
    return _SENTENCE_END.split(message, maxsplit=1)[0]


def as_shown(report: _Report) -> _Report:
    """Take each verdict out of a blocked report, so that no table or chart can show one."""
    if not blocking(report):
        return report
    metrics = [replace(each, comparisons=_unjudged(each.comparisons)) for each in report.metrics]
    segments = [replace(each, comparisons=_unjudged(each.comparisons)) for each in report.segments]
    policies = [
        replace(
            each,
            versus_logged=_without_verdict(each.versus_logged),
            versus_arms=_unjudged(each.versus_arms),
        )
        for each in report.policies
    ]
    return replace(
        report,
        contrasts=_unjudged(report.contrasts),
        comparisons=_unjudged(report.comparisons),
        metrics=metrics,
        segments=segments,
        policies=policies,
        allocation=None,
        # That warning would tell which arms are contenders.
        warnings=[each for each in report.warnings if each.code != "starved_contender"],
    )


def _unjudged(rows: list[Any]) -> list[Any]:
    return list(map(_without_verdict, rows))


def _without_verdict(row: Any) -> Any:
    row = replace(row, verdict="undecided", p_value=None)
    return replace(row, guardrail=None) if isinstance(row, Comparison) else row
