"""Metrics from the columns of a table in which each row has its own results."""

from collections import defaultdict

from streaming_ci._base.text import listing

from . import names
from .experiments import Found
from .groups import may_name_a_group
from .metrics import DraftMetric, importance
from .tallies import Numbers

_MOST_METRICS = 10


def column_metrics(found: Found) -> tuple[list[DraftMetric], list[str]]:
    """Give the metrics, the primary one first, and a sentence for each reason to leave some out."""
    columns = numbers_by_column(found)
    reasons: dict[str, list[str]] = defaultdict(list)
    metrics: list[DraftMetric] = []
    for column in sorted(columns, key=_precedence):
        reason = _why_no_metric(column, columns[column])
        if not reason and len(metrics) >= _MOST_METRICS:
            reason = f"since {_MOST_METRICS} others look more like goals"
        if reason:
            reasons[reason].append(column)
        else:
            metrics.append(_metric(column, columns[column]))
    return metrics, [f"the columns {listing(own)}, {reason}." for reason, own in reasons.items()]


def numbers_by_column(found: Found) -> dict[str, Numbers]:
    """Pool each column over the arms, but for the columns that have another use."""
    parts: dict[str, list[Numbers]] = defaultdict(list)
    for survey, field, exposures in found.sightings:
        used = {field.path, field.name_path, field.experiment_path, survey.layout.get("timestamp")}
        used.update(path for path in survey.layout.ids if isinstance(path, str))
        for (arm, column), numbers in exposures.columns.items():
            is_probability = found.has_propensities and column in names.PROBABILITY
            if arm in found.arms.labels and column not in used and not is_probability:
                parts[column].append(numbers)
    return {column: Numbers.pooled(own) for column, own in parts.items()}


def _precedence(column: str) -> tuple[object, ...]:
    is_harm, _, is_unknown, rank = importance(column)
    return is_harm, is_unknown, rank


def _why_no_metric(column: str, numbers: Numbers) -> str:
    if numbers.readable <= numbers.unreadable:
        return "which hold no numbers"
    if column in names.IDENTIFIER or may_name_a_group(column) or column in names.DATE:
        return "which look like ids or times"
    if column in names.PROBABILITY:
        return "which look like the arms' probabilities"
    if column in names.BEFOREHAND:
        return "which look as if they were known beforehand, and so may serve as covariates"
    if numbers.least == numbers.most and not numbers.empty:
        return "which never vary"
    return ""


def _metric(column: str, numbers: Numbers) -> DraftMetric:
    metric = DraftMetric(column, {"value": column})
    if numbers.is_binary:
        metric.settings["aggregate"] = "any"
    metric.guess_goal(column)
    metric.allow_for_gaps(column, numbers, "rows")
    return metric
