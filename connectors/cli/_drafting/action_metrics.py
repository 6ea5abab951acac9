"""Metrics from what users did: whether they did each kind of thing, and how much they spent."""

from collections import Counter

import numpy as np

from streaming_ci._base.arrays import Floats
from streaming_ci._base.ids import DOUBTFUL_NUMBERS
from streaming_ci._base.text import listing, quote

from . import names
from .experiments import group_path
from .kinds import Kind
from .metrics import DraftMetric, Metrics, importance, rounded_up
from .scope import Scope
from .survey import Survey
from .tallies import Numbers
from .unit_sample import earliest, pooled

_UNCAPPED_SHARE = 0.99  # of the units that spent anything
# A user may really be number 0, but would hardly have this many actions and this share of them.
_MANY_ACTIONS, _LARGE_SHARE = 10, 0.05


def action_metrics(scope: Scope) -> Metrics:
    """Draft the metrics, the primary one first."""
    surveys = scope.surveys
    metrics: list[DraftMetric] = []
    for kind in scope.kinds:
        name = names.snake_case(kind.name)[:100] or "action"
        did = _selecting(name, kind, [survey for survey, _ in kind.parts], surveys)
        did.settings["aggregate"] = "any"
        own = [did]
        if path := kind.amount_path():
            paying = [survey for survey, actions in kind.parts if actions.amounts[path].readable]
            amount = names.snake_case(names.leaf(path)).removeprefix(f"{name}_")
            spent = _selecting(f"{name}_{amount}", kind, paying, surveys)
            _add_amount(spent, kind, path, scope)
            own.insert(0, spent)
        _doubt_statuses(own[0], kind)
        _doubt_ids(own[0], kind, scope.group)
        if kind is scope.kinds[0] or kind.is_purchase or kind.name in names.GOAL:
            _remark_on_numbers(own[0], kind, path)
        metrics += own
    metrics = _with_distinct_names(metrics)
    return Metrics(metrics, _doubts_of_primary([metric.name for metric in metrics]), [])


def _doubts_of_primary(metrics: list[str]) -> list[str]:
    primary, *others = metrics
    if primary not in names.GOAL and "revenue" not in primary:
        return [f"no name suggests a goal, so {quote(primary)} picks the winner."]
    if alike := [name for name in others if _ranks_with(name, primary)]:
        return [f"{quote(primary)} picks the winner, but {listing(alike)} might as well."]
    return []


def _ranks_with(name: str, primary: str) -> bool:
    """Whether only their order put the primary metric first. An amount goes before its action."""
    return importance(name) == importance(primary) and not primary.startswith(f"{name}_")


def _selecting(name: str, kind: Kind, own: list[Survey], surveys: list[Survey]) -> DraftMetric:
    """Start a metric that takes that kind's actions from its `own` sources."""
    metric = DraftMetric(name)
    seen = f"seen {kind.count:,} times"
    sources = [survey.name for survey in own]
    source = sources if len(sources) > 1 else sources[0]
    if not kind.event:
        metric.guess("source", source, seen)
    else:
        metric.guess("when", {kind.event: kind.name}, seen)
        if any(kind.name in each.actions for each in surveys if each not in own):
            metric.settings["source"] = source
    if others := [survey.name for survey, _ in kind.parts if survey not in own]:
        metric.doubts.append(f"in {listing(others)} these actions lack the amount, so add nothing.")
    if kind.name in names.HARM:
        metric.minimize()
    return metric


def _add_amount(metric: DraftMetric, kind: Kind, path: str, scope: Scope) -> None:
    numbers = kind.numbers(path)
    metric.guess("value", path, f"summed for each {scope.group or 'user'}")
    metric.allow_for_gaps(path, numbers, "actions")
    if scope.group and scope.links_members:
        metric.doubts.append(
            f"it has no cap, since not every action shows which {scope.group} it adds to. Set one "
            "that few reach."
        )
    else:
        _add_cap(metric, numbers, _totals(kind, path, scope.group))
    if numbers.negative:
        metric.doubts.append(
            f"{quote(path)} is negative in {numbers.negative:,} of {numbers.cells:,} actions, down "
            f"to {numbers.least:g}. These are subtracted, as refunds would be."
        )
    _doubt_repeats(metric, kind, path)
    if len(kind.currencies) > 1 and not path.endswith("_usd"):
        metric.doubts.append(
            f"{quote(path)} is in the currencies {listing(kind.currencies)}, and is summed as if "
            "they were one. Name a field in one currency as value."
        )


def _add_cap(metric: DraftMetric, numbers: Numbers, totals: Floats) -> None:
    high = np.quantile(totals, _UNCAPPED_SHARE, method="higher") if len(totals) else numbers.most
    cap = rounded_up(float(high))
    cut = f"{(totals > cap).sum():,} of {len(totals):,} spent more"
    metric.guess("cap", cap, f"the most that each counts for; {cut}")
    if numbers.negative:
        low = -max(cap, rounded_up(-numbers.least))
        metric.guess("reward_bounds", [low, cap], "to allow negative amounts")


def _totals(kind: Kind, path: str, group: str) -> Floats:
    """Sum each unit's amounts over the whole export, and give the sums that are above 0."""
    samples = [
        actions.spending[path, group_path(survey, group) if group else ""]
        for survey, actions in kind.parts
    ]
    rows, _ = pooled(samples)
    totals = np.bincount(np.unique(rows["unit"], return_inverse=True)[1], rows["value"])
    return totals[totals > 0].astype(np.float64)


def _doubt_repeats(metric: DraftMetric, kind: Kind, path: str) -> None:
    """Look for retries in the sources that have no id to know them by."""
    for survey, actions in kind.parts:
        if survey.layout.get("id") or "id" in map(names.snake_case, survey.outline.columns):
            continue
        rows = actions.spending[path, ""].settle()
        if repeats := len(rows) - len(earliest(rows, "unit", "time", "value")):
            metric.doubts.append(
                f"{repeats:,} of {len(rows):,} actions have the user, time and amount of another. "
                f"If they were sent twice, name the order's field as id in the source "
                f"{quote(survey.name)}."
            )


def _remark_on_numbers(metric: DraftMetric, kind: Kind, amount_path: str) -> None:
    """Account for each of the kind's fields of numbers, since any may be its revenue."""
    if amount_path and names.leaf(amount_path) not in names.AMOUNT:
        metric.doubts.append(
            f"{quote(amount_path)} is taken for the amount, as no field has a likelier name."
        )
    if not amount_path and kind.is_purchase:
        metric.doubts.append(
            f"no field of {quote(kind.name)} could be taken for its amount, so this counts only "
            "who did it, and not what they spent."
        )
    if unused := [path for path in kind.number_paths() if path != amount_path]:
        metric.left_out.append(
            f"the fields {listing(unused)} of {quote(kind.name)}, which are not taken for its "
            "amount. To sum one, name it as the value of a metric with no aggregate."
        )


def _doubt_ids(metric: DraftMetric, kind: Kind, group: str) -> None:
    """Count the actions that can be joined with no exposure, for want of a real id."""
    ids: Counter[str] = Counter()
    for survey, actions in kind.parts:
        ids += actions.false_ids[group_path(survey, group) if group else ""]
    of_all = f"of {kind.count:,} {quote(kind.name)} actions"
    risk = "If one arm has more of them, it looks worse than it is."
    if missing := ids.pop("", 0):
        metric.doubts.append(f"{missing:,} {of_all} name no user, and count for nobody. {risk}")
    for number in sorted(DOUBTFUL_NUMBERS.intersection(ids)):
        count = ids.pop(number)
        if count >= max(_MANY_ACTIONS, _LARGE_SHARE * kind.count):
            metric.doubts.append(
                f"{count:,} {of_all} have the id {quote(number)}, which may be a placeholder. "
                f"{risk}"
            )
    if ids:
        metric.doubts.append(
            f"{ids.total():,} {of_all} have only a placeholder for an id, {listing(ids, 5)}, and "
            f"count for nobody. {risk}"
        )


def _doubt_statuses(metric: DraftMetric, kind: Kind) -> None:
    statuses = sorted({each for _, actions in kind.parts for each in actions.statuses})
    if len(statuses) > 1:
        metric.doubts.append(
            f"it counts every action, with the statuses {listing(statuses, 10)} alike. To count "
            "only some, name them in when."
        )


def _with_distinct_names(metrics: list[DraftMetric]) -> list[DraftMetric]:
    """Number the later of those whose events differ only in spelling, and say so."""
    taken: set[str] = set()
    for metric in metrics:
        first = metric.name
        while metric.name in taken:
            metric.name += "_2"
        if metric.name != first:
            metric.doubts.append(f"{quote(first)} may be the same thing under another spelling.")
        taken.add(metric.name)
    return metrics
