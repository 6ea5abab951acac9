"""Signs that events were lost on their way to the sums, or not read as the user meant."""

from collections.abc import Iterator

from .._base.text import listing, quote
from .._design import Metric
from .counts import UnitCounts
from .facts import LARGE_SHARE, NOTABLE_SHARE, Facts, Finding, overall
from .loss_checks import unnamed_details

_MOST_CROSSOVERS = 0.05
# A metric may well have nothing before there are this many units and actions.
_MANY_RECORDS = 500


def _events(facts: Facts) -> int:
    """Count the assignments that came, whatever became of them."""
    state, counts = facts.state, facts.counts
    return state.step + state.beyond_horizon + counts.pending + counts.rejected


@overall
def data_loss(facts: Facts) -> bool:
    """Where rewards are rare, all of them could go astray within a small share of the events."""
    state, counts, units = facts.state, facts.counts, facts.units
    stray = counts.late + counts.unmatched
    lost = counts.rejected + stray
    if units is None:
        rewards = state.step + state.beyond_horizon - counts.defaulted + stray
        lost_many_rewards = stray > LARGE_SHARE * rewards
    else:
        lost -= units.excused
        lost_many_rewards = lost > LARGE_SHARE * (units.actions + lost)
    return lost_many_rewards or lost > NOTABLE_SHARE * _events(facts)


@overall
def out_of_order(facts: Facts) -> bool:
    return facts.counts.out_of_order > NOTABLE_SHARE * _events(facts)


@overall
def repeated_ids(facts: Facts) -> bool:
    repeats, units = facts.counts.duplicate, facts.units
    return repeats > LARGE_SHARE * (_events(facts) if units is None else units.actions + repeats)


@overall
def dates_only(facts: Facts) -> bool:
    return facts.counts.dated > 0


@overall
def crossover(facts: Facts) -> bool:
    units = facts.units
    return units is not None and units.crossover > _MOST_CROSSOVERS * _events(facts)


@overall
def missing_propensities(facts: Facts) -> bool:
    units = facts.units
    return units is not None and units.unlogged > NOTABLE_SHARE * _events(facts)


@overall
def too_many_links(facts: Facts) -> bool:
    return facts.units is not None and facts.units.unlinked > 0


def unnamed_actions(facts: Facts) -> Iterator[Finding]:
    """Find the metric with the largest share of actions that name no unit, if that is large."""
    if (units := facts.units) is None:
        return
    shares = {name: count / units.matched[name] for name, count in units.unnamed.items() if count}
    worst = max(shares, key=shares.__getitem__, default=None)
    if worst is not None and shares[worst] > LARGE_SHARE:
        yield Finding(details=unnamed_details(units, worst))


def empty_metrics(facts: Facts) -> Iterator[Finding]:
    for metric in _empty_metrics(facts):
        assert facts.units is not None
        cause = _why_empty(metric, facts.units)
        yield Finding(details={"metric": quote(metric.name), "cause": cause})


def is_primary_empty(facts: Facts) -> bool:
    return facts.state.design.primary_metric in _empty_metrics(facts)


def _empty_metrics(facts: Facts) -> list[Metric]:
    """List the metrics that no action has counted for."""
    state, units = facts.state, facts.units
    if units is None:
        return []
    records = state.step + facts.counts.pending + units.actions + units.ignored
    if records < _MANY_RECORDS and not state.done:
        return []
    return [metric for metric in state.design.measured if not units.counted[metric.name]]


def _why_empty(metric: Metric, units: UnitCounts) -> str:
    matched = units.matched[metric.name]
    if 0 < matched == units.stranded[metric.name]:
        return 'the actions that matched it have only a placeholder such as "undefined" for an id.'
    if 0 < matched <= units.anonymous:
        return "the actions that matched it have no unit. Check the name of that field."
    if matched:
        return (
            f"{matched:,} actions matched it, but none by a unit within its window. "
            "Check that exposures and actions name the unit alike, and their clocks."
        )
    wanted = []
    if metric.when:
        tests = [f"{path} = {listing(values, 5)}" for path, values in metric.when.items()]
        wanted.append(f"when ({'; '.join(tests)})")
    if metric.source:
        wanted.append(f"source ({listing(metric.source)})")
    if not wanted:
        return f"no record has its value, {quote(metric.value or 'reward')}."
    return f"no record has matched its {' and '.join(wanted)}. Check the spelling."
