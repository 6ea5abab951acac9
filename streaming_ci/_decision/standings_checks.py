"""Signs that the standings should not be trusted, or will not come to a winner."""

from collections.abc import Iterator

import numpy as np

from .._base.arrays import TINY, Mask
from .._intervals import corrected_alpha, final_interval, verdict_of
from .facts import Facts, Finding, by_arm, overall
from .race import elimination_progress, next_allocation

# A contender is starved if it has had less than the first share of what the race would give it,
# and now gets less than the second. One further than the third on its way out needs little more.
_STARVED_SO_FAR, _STARVED_NOW, _NEARLY_OUT = 0.15, 0.5, 0.75
_FEWEST_STEPS = 200  # for each arm, before any is called starved
_UNITS = {"day": 86_400, "hour": 3600, "minute": 60, "second": 1}


@overall
def difference_reversed(facts: Facts) -> bool:
    """Say whether the final and anytime intervals of one of the leader's pairs prove opposites."""
    design, metric = facts.state.design, facts.state.primary
    if facts.standings is None or metric.compared is None or not metric.done:
        return False
    leader = facts.standings.leader
    pairs = [metric.pair(*arms) for arms in metric.compared.columns if leader in arms]
    comparer, alpha = metric.comparer(), corrected_alpha(design)
    for pair, anytime in zip(pairs, comparer.anytime(pairs, alpha), strict=True):
        if pair is not None:
            final = final_interval(pair, comparer.pool, alpha)
            if {verdict_of(design, final), verdict_of(design, anytime)} == {"ahead", "behind"}:
                return True
    return False


def too_soon(facts: Facts) -> Iterator[Finding]:
    """Find a winner whose events span less than `min_duration`."""
    state, wanted = facts.state, facts.state.design.min_duration
    if not wanted or facts.winner is None:
        return
    assert state.checks.span is not None
    seconds = state.checks.span.seconds
    if seconds is None:
        cause, advice = "have no times", "Name the field that has their times"
    elif seconds < wanted:
        cause = f"span only {_in_words(seconds)}"
        advice = "Count more events, under a later horizon" if state.done else "Let it run on"
    else:
        return
    yield Finding(details={"cause": cause, "wanted": _in_words(wanted), "advice": advice})


def _in_words(seconds: float) -> str:
    """Give a duration in its largest unit, rounded down to a tenth."""
    unit = next((name for name, size in _UNITS.items() if seconds >= size), "second")
    amount = seconds * 10 // _UNITS[unit] / 10
    return f"1 {unit}" if amount == 1 else f"{amount:g} {unit}s"


@overall
def baseline_pairs_only(facts: Facts) -> bool:
    return facts.standings is not None and not facts.standings.has_every_pair


@by_arm
def starved(facts: Facts) -> Mask:
    """Find the contenders that get too little traffic to be settled by the horizon."""
    state, standings = facts.state, facts.standings
    design, step = state.design, state.step
    nobody = np.zeros(len(design.arms), np.bool_)
    if standings is None or standings.leader is None or standings.split is not None:
        return nobody
    if step < _FEWEST_STEPS * len(design.arms) or state.done:
        return nobody
    # After a breach the race itself has thin contenders: those that the breached arm had put out.
    if standings.blocked_by or design.contextual or not standings.eligible.all():
        return nobody

    pulls, now = state.primary.rewards.tally.pulls, state.monitor.last[1]
    due, progress = next_allocation(standings), elimination_progress(standings)
    progress[standings.leader] = progress[~standings.is_leader].min()  # it waits for that rival
    by_horizon = progress * np.sqrt(1.0 + now * (design.horizon - step) / (pulls + TINY))
    is_thin = (pulls < _STARVED_SO_FAR * due * step) & (now > 0.0) & (now < _STARVED_NOW * due)
    found: Mask = is_thin & (progress < _NEARLY_OUT) & (by_horizon < 1.0)
    return found
