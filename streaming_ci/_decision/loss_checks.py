"""Whether the actions that count for nobody could account for the winner."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from .._base.text import quote
from .._intervals import corrected_alpha
from .._metrics import MetricSums
from .counts import UnitCounts
from .facts import Facts, Finding


class _Margin(NamedTuple):
    """By how much a metric's interval clears what the winner needs against another arm."""

    metric: MetricSums
    rival: int
    size: float


def lost_actions(facts: Facts) -> Iterator[Finding]:
    """Find a winner who would not be proved if those actions were all from the worst arm for it."""
    units, winner = facts.units, facts.winner
    if units is None or winner is None or not any(units.unnamed.values()):
        return
    for metric, rival, size in _margins(facts, winner):
        shares = {part: _lost_share(units, part) for part in metric.design.primary_metric.parts}
        if not any(shares.values()):
            continue
        if _largest_bias(metric, sum(shares.values()), winner, rival) >= size:
            yield Finding(details=unnamed_details(units, max(shares, key=shares.__getitem__)))
            return


def _margins(facts: Facts, winner: int) -> Iterator[_Margin]:
    """Give the winner's proved leads, and then the room under each of its guardrails."""
    state, standings, design = facts.state, facts.standings, facts.state.design
    assert standings is not None
    for rival, is_eligible in enumerate(standings.eligible):
        if is_eligible and rival != winner:
            lead = standings.least.item(winner, rival)
            yield _Margin(state.primary, rival, lead + design.tolerance)
    baseline = standings.baseline
    for name, settings in design.metrics.items():
        if settings.guardrail is None or winner == baseline:
            continue
        metric = state.of(name)
        pairs = [metric.pair(winner, baseline)]
        (interval,) = metric.comparer().decisive(pairs, corrected_alpha(metric.design))
        if interval.lower is not None and interval.upper is not None:
            harm = -interval.lower if metric.design.goal == "maximize" else interval.upper
            yield _Margin(metric, baseline, settings.guardrail - harm)


def _lost_share(units: UnitCounts, metric: str) -> float:
    """Give the actions that the units may have lost, for each that counted.

    A loss of under half a standard error is taken for none.
    """
    counted, unnamed = units.counted[metric], units.unnamed[metric]
    if not counted:
        return 0.0
    named = units.matched[metric] - unnamed
    # Users who give no id at their exposure, as when they decline cookies, are no units.
    exposures = max(sum(units.exposed_by_arm) + units.returning, 1)
    lost = unnamed - named * units.unnamed_exposures / exposures
    return lost / counted if lost > math.sqrt(counted) / 2 else 0.0


def _largest_bias(metric: MetricSums, share: float, winner: int, rival: int) -> float:
    """Give how far the winner's lead is overstated if one arm has lost that share of all actions.

    A lost action is taken to be worth as much as one that counted.
    """
    pulls = metric.rewards.tally.pulls.tolist()
    total = sum(count * (metric.sample_mean(arm) or 0.0) for arm, count in enumerate(pulls))
    if metric.design.primary_metric.is_derived:  # a loss may move a ratio either way
        losers = min(pulls[winner], pulls[rival])
    elif (total > 0.0) == (metric.design.goal == "maximize"):
        losers = pulls[rival]
    else:
        losers = pulls[winner]
    bias: float = share * abs(total) / max(losers, 1)
    return bias


def unnamed_details(units: UnitCounts, metric: str) -> dict[str, object]:
    """Give how many of a metric's actions count for nobody, why, and what to do about most."""
    stranded = units.stranded[metric]
    missing = units.unnamed[metric] - stranded
    placeholder = 'only a placeholder such as "undefined" or an id that many users share'
    if stranded and missing:
        cause = f"name no unit ({stranded:,} have {placeholder})"
    else:
        cause = f"have {placeholder}" if stranded else "name no unit"
    if stranded >= missing:
        advice = "Find where that id is sent, and send the user's or the device's own instead."
    else:
        advice = (
            "If users get another id at login, name its field as alias: otherwise an arm that "
            "asks for a login sooner looks worse than it is."
        )
    counts = {"unnamed": units.unnamed[metric], "matched": units.matched[metric]}
    return {"metric": quote(metric), **counts, "cause": cause, "advice": advice}
