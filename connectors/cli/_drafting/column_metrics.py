"""Metrics from the columns of a table in which each row has its own results."""

from collections import defaultdict

from streaming_ci._base.text import listing, quote

from . import names
from .experiments import Found
from .groups import may_name_a_group
from .metrics import DraftMetric, Metrics
from .tallies import Numbers

_NO_NUMBERS = "which hold no numbers"
_MOST_METRICS = 10
_FEWEST_ALIKE = 20  # rows of an arm. Fewer may agree by chance.


def column_metrics(found: Found) -> Metrics:
    """Draft a metric for each column of results. The first may be unfit to pick the winner."""
    columns = numbers_by_column(found)
    reasons: dict[str, list[str]] = defaultdict(list)
    metrics: list[DraftMetric] = []
    for column in sorted(columns, key=_precedence):
        reason = _why_no_metric(column, columns[column], found)
        if not reason and len(metrics) >= _MOST_METRICS:
            reason = f"since {_MOST_METRICS} others look more like goals"
        if reason:
            reasons[reason].append(column)
        else:
            metrics.append(_metric(column, columns[column]))
    left_out = [f"the columns {listing(own)}, {reason}." for reason, own in reasons.items()]
    doubts = _doubts_of_primary([metric.name for metric in metrics]) if metrics else []
    if goals := list(filter(names.is_plain_goal, reasons.get(_NO_NUMBERS, ()))):
        doubts.append(
            f"{listing(goals)} might pick the winner, but cannot be read as numbers. Write such a "
            "column as plain numbers, or as true and false."
        )
    doubts += _doubts_of_rows(found)
    return Metrics(metrics, doubts, left_out)


def is_cost_or_duration(column: str) -> bool:
    """Whether it must not pick the winner: an arm that loses buyers may well improve it."""
    return column in names.COST or column in names.DURATION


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
    return (
        is_cost_or_duration(column),
        column in names.HARM,
        not names.is_plain_goal(column),
        names.GOAL.rank(column),
    )


def _doubts_of_primary(columns: list[str]) -> list[str]:
    """Name every other column, since only the user knows what the test was run for."""
    primary, *others = columns
    barred = list(filter(is_cost_or_duration, others))
    rivals = [column for column in others if column not in barred]
    choice = f"{quote(primary)} picks the winner"
    if primary not in names.GOAL:
        choice = f"no name suggests a goal, so {choice}"
    elif not names.is_plain_goal(primary):
        choice = f"no name is plainly a goal's, so {choice}"
    doubts = []
    if rivals:
        doubts.append(f"{choice}, but {listing(rivals)} might as well.")
    elif not names.is_plain_goal(primary):
        doubts.append(f"{choice}.")
    if barred:
        doubts.append(
            f"the columns {listing(barred)} look like costs or durations, so they do not pick the "
            "winner. If the test was run for one, name it as primary, and check its goal."
        )
    return doubts


def _doubts_of_rows(found: Found) -> list[str]:
    """Look for a column that says that the rows' results are not all of one kind."""
    doubts = []
    for survey, _, _ in found.sightings:
        for rows in survey.actions.values():
            if len(currencies := sorted({each.upper() for each in rows.currencies})) > 1:
                doubts.append(
                    f"the rows are in the currencies {listing(currencies)}, and their amounts are "
                    "taken as if in one. Convert them in the export."
                )
            if len(rows.statuses) > 1:
                doubts.append(
                    f"every row counts, with the statuses {listing(sorted(rows.statuses), 10)} "
                    "alike."
                )
    return list(dict.fromkeys(doubts))


def _why_no_metric(column: str, numbers: Numbers, found: Found) -> str:
    if column in found.rival_paths:
        return "which might be the arm, or who took it up"
    if numbers.readable <= numbers.unreadable:
        return _NO_NUMBERS
    if column in names.IDENTIFIER or may_name_a_group(column) or column in names.DATE:
        return "which look like ids or times"
    if column in names.PROBABILITY:
        return "which look like the arms' probabilities"
    if column in names.BEFOREHAND:
        return "which look as if they were known beforehand, and so may serve as covariates"
    if numbers.least == numbers.most and not numbers.empty:
        return "which never vary"
    if column in names.DURATION and numbers.empty:
        return "which look like durations that only some users have, and 0 would mean at once"
    if _is_set_by_the_arm(column, found):
        return "which have one value in each arm, as its settings would"
    return ""


def _is_set_by_the_arm(column: str, found: Found) -> bool:
    for arm in found.arms.labels:
        numbers = Numbers.pooled(each.exposures.columns[arm, column] for each in found.sightings)
        if numbers.readable < _FEWEST_ALIKE or numbers.empty or numbers.least < numbers.most:
            return False
    return True


def _metric(column: str, numbers: Numbers) -> DraftMetric:
    metric = DraftMetric(column, {"value": column})
    if numbers.is_binary:
        metric.settings["aggregate"] = "any"
    if column in names.HARM or column in names.LESS_IS_BETTER:
        metric.minimize()
    metric.allow_for_gaps(column, numbers, "rows")
    if column in names.YES_OR_NO and not numbers.is_binary:
        metric.doubts.append(
            f"{quote(column)} reads as yes or no, but runs from {numbers.least:g} to "
            f"{numbers.most:g}. If those are codes, write them as 0 and 1."
        )
    elif numbers.negative and column in names.GOAL:
        metric.doubts.append(
            f"{quote(column)} is negative in {numbers.negative:,} of {numbers.cells:,} rows, down "
            f"to {numbers.least:g}. These count as they stand, even if they are codes for no value."
        )
    return metric
