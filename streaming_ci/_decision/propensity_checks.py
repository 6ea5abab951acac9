"""Signs that the logged probabilities are too small to go by, or depend on the unit."""

from collections.abc import Iterator

from .._base.arrays import Mask
from .._base.text import quote
from .._metrics import PolicyEstimates
from .facts import LARGE_SHARE, Facts, Finding, by_arm, overall

# The share of steps at which a plain bandit's probabilities may jump, and too few jumps to tell by.
_MOST_JUMPS, _FEW_JUMPS = 0.05, 20
_FEW_STEPS_OUT = 50  # for each arm: as many as the start may take


@by_arm
def below_floor(facts: Facts) -> Mask:
    monitor = facts.state.monitor
    return (monitor.steps_below_floor + monitor.steps_out > 0) | ~monitor.has_entered()


def is_below_floor_in_play(facts: Facts) -> bool:
    """The steps at which an arm was out of play do not bias a comparison."""
    return bool(facts.state.monitor.steps_below_floor.any())


@overall
def looks_contextual(facts: Facts) -> bool:
    state = facts.state
    if state.design.contextual is not None or not state.primary.setup.features.contextual_check:
        return False
    return state.monitor.jumps.item() > max(_MOST_JUMPS * state.step, _FEW_JUMPS)


def unsupported(facts: Facts) -> Iterator[Finding]:
    """Find the arms and the named policies that the log cannot speak for."""
    design, metric = facts.state.design, facts.state.primary
    for arm, label in enumerate(design.arms):
        if not metric.supports(arm):
            cause = "For some units this arm had probability 0"
            yield Finding(str(label), {"cause": cause, "policy": "giving it to everyone"})
    for name in design.policies:
        if not PolicyEstimates(metric).supports(name):
            cause = f"Policy {quote(name)} may choose an arm that had probability 0 for that unit"
            yield Finding(None, {"cause": cause, "policy": "it"})


@by_arm
def partial_period(facts: Facts) -> Iterator[bool]:
    state = facts.state
    arms = len(state.design.arms)
    for arm in range(arms):
        share = state.primary.share_left_out(arm)
        yield share > LARGE_SHARE and share * state.step > _FEW_STEPS_OUT * arms
