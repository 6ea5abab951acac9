"""Signs that units and their actions are not being read as the user meant."""

from .._accumulator import Accumulator
from .._base.text import listing, quote
from .._design import Metric
from .document import Caution, Counts, UnitCounts
from .warnings import LARGE_SHARE

# A metric may well have nothing before there are this many units and actions.
MANY_RECORDS = 500


def empty_metrics(state: Accumulator, counts: Counts, units: UnitCounts) -> dict[str, Caution]:
    """Each metric that no action has counted for, and the likely cause."""
    records = state.step + counts.pending + units.actions + units.ignored
    if records < MANY_RECORDS and not state.done:
        return {}
    return {
        metric.name: Caution("empty_metric", None, _cause(metric, units))
        for metric in state.design.measured
        if not units.counted[metric.name]
    }


def unnamed_actions(units: UnitCounts) -> list[Caution]:
    lacking = {
        name: count
        for name, count in units.unnamed.items()
        if count > LARGE_SHARE * units.matched[name]
    }
    if not lacking:
        return []
    name = max(lacking, key=lambda each: lacking[each] / units.matched[each])
    message = (
        f"{lacking[name]:,} of the {units.matched[name]:,} actions of metric {quote(name)} name no "
        "unit, so they count for nobody. If users get another id at login, name its field as "
        "alias: otherwise an arm that asks for a login sooner looks worse than it is."
    )
    return [Caution("unnamed_actions", None, message)]


def _cause(metric: Metric, units: UnitCounts) -> str:
    opening = f"Metric {quote(metric.name)} is 0 for every unit"
    if 0 < (matched := units.matched[metric.name]) <= units.anonymous:
        return f"{opening}: the actions that matched it have no unit. Check the name of that field."
    if matched:
        return (
            f"{opening}: {matched:,} actions matched it, but none by a unit within its window. "
            "Check that exposures and actions name the unit alike, and their clocks."
        )
    tests = [f"{path} = {listing(values, 5)}" for path, values in metric.when.items()]
    wanted = [f"when ({'; '.join(tests)})"] if tests else []
    wanted += [f"source ({listing(metric.source)})"] if metric.source else []
    if not wanted:
        return f"{opening}: no record has its value, {quote(metric.value or 'reward')}."
    return f"{opening}: no record has matched its {' and '.join(wanted)}. Check the spelling."
