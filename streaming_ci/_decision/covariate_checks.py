"""Signs that a covariate was measured too late, or is not being read."""

from collections.abc import Iterator
from typing import NamedTuple

from .._accumulator import Adjustment
from .._base.text import quote
from .._monitors import FALSE_ALARM, is_beyond_chance
from .._state import Accumulator
from .facts import Facts, Finding, overall

_MANY_STEPS = 500  # before these, a covariate may well have shown nothing


class _Covariate(NamedTuple):
    subject: str
    advice: str  # for when it is unused
    sums: Adjustment
    place: int  # in those sums


def late(facts: Facts) -> Iterator[Finding]:
    """Test the covariates' balance. As with the pulls, each gap is a martingale with steps to 1."""
    design = facts.state.design
    for covariate in _covariates(facts.state):
        alpha = FALSE_ALARM / (2 * len(design.arms) * design.covariate_count)
        gaps, variances = covariate.sums.imbalance[:, covariate.place]
        if is_beyond_chance(gaps, variances, alpha).any():
            yield Finding(details={"subject": covariate.subject})


@overall
def in_doubt(facts: Facts) -> bool:
    """A covariate that is proved late is in doubt no longer."""
    return facts.is_unadjusted and not any(late(facts))


def has_other_winner(facts: Facts) -> bool:
    """Say whether another arm wins without the covariates, which the comparisons then deny."""
    return facts.winner is not None


def unused(facts: Facts) -> Iterator[Finding]:
    if facts.state.step < _MANY_STEPS:
        return
    for covariate in _covariates(facts.state):
        if not covariate.sums.has_varied(covariate.place):
            yield Finding(details={"subject": covariate.subject, "advice": covariate.advice})


@overall
def untested(facts: Facts) -> bool:
    state = facts.state
    return bool(state.design.covariate_count and state.monitor.unchecked_pulls.any())


def _covariates(state: Accumulator) -> Iterator[_Covariate]:
    """Every metric has the same sums of a covariate, and only its own of a history."""
    for place, name in enumerate(state.design.covariates):
        sums = state.primary.rewards.adjustment
        assert sums is not None
        yield _Covariate(f"Covariate {quote(name)}", "Check the name of its field.", sums, place)
    for name in state.design.histories:
        sums = state.of(name).rewards.adjustment
        assert sums is not None
        advice = "It needs the actions from before the exposures."
        yield _Covariate(f"The history of metric {quote(name)}", advice, sums, -1)
