"""Signs that the lead is wearing off."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from .._intervals import quantile
from .._monitors import FALSE_ALARM
from .facts import Facts, Finding

_LEAST_WEIGHT = 25.0  # of a period, which in an even split of two arms takes 100 events


class _Fade(NamedTuple):
    """The leader's lead over one rival, in the last quarter of the events and before it."""

    later: float
    earlier: float


def fading(facts: Facts) -> Iterator[Finding]:
    if fades := _fades(facts):
        assert facts.state.checks.leads is not None
        start, *_, end = map(int, facts.state.checks.leads.steps)
        yield Finding(details={"start": start, "end": end, **min(fades)._asdict()})


def has_leader_fallen_behind(facts: Facts) -> bool:
    return any(fade.later < 0.0 for fade in _fades(facts))


def _fades(facts: Facts) -> list[_Fade]:
    """List the leads that are proved smaller in the last quarter."""
    design, standings, history = facts.state.design, facts.standings, facts.state.checks.leads
    if standings is None or standings.leader is None or history is None or not history.steps[0]:
        return []
    # Any arm may be the leader and any other its rival, at each of the notes.
    tests = len(history.schedule) * len(design.arms) * (len(design.arms) - 1)
    z = quantile(1.0 - 2.0 * FALSE_ALARM / tests)
    sign = 1.0 if design.goal == "maximize" else -1.0
    fades = []
    for rival, is_eligible in enumerate(standings.eligible):
        periods = history.periods(standings.leader, rival) if is_eligible else None
        if periods is None or min(each.weight for each in periods) < _LEAST_WEIGHT:
            continue
        # A period that has missed the rare large rewards looks steadier than it is.
        usual = sum(each.variance for each in periods) / sum(each.weight for each in periods)
        variance = sum(max(each.variance / each.weight, usual) / each.weight for each in periods)
        earlier, later = (sign * each.total / each.weight for each in periods)
        if earlier - later > z * math.sqrt(variance) > 0.0:
            fades.append(_Fade(later, earlier))
    return fades
