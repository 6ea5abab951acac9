"""Signs that the events were not drawn as their probabilities say, or are not in that order."""

from collections.abc import Iterator

import numpy as np

from .._base.arrays import Floats, Mask
from .._base.text import quote
from .._design import Design
from .._intervals import quantile
from .._monitors import Pulls
from .facts import Facts, Finding, overall

_FINAL_FALSE_ALARM = 0.001  # of the one test of the pulls at the horizon
_MOST_SHARES_SHOWN = 4
# In a billion events that are in the order of their draws, such a run has a chance below 1e-17.
_LEAST_LOG_CHANCE = -60
# Rewards are sorted if they turn less than this share as often as they would in a random order,
# where that is often enough to tell by.
_SORTED_SHARE, _FEWEST_TURNS = 0.2, 30


def mismatch(facts: Facts) -> Iterator[Finding]:
    """Find the arms whose pulls have ever been too far from their probabilities."""
    state = facts.state
    balance, pulls = state.checks.balance, state.pulls
    found = balance.failed > 0.0
    if state.done:
        found |= _fails_one_look(pulls)
    if not found.any():
        return
    when = f" This first showed at step {int(balance.first_step):,}." if balance.first_step else ""
    if _fails_one_look(pulls).any():
        shares, events = _shares(state.design, *pulls[:2]), f"{state.step:,} events"
    else:
        shares = _shares(state.design, *balance.worst_pulls)
        events = f"the first {int(balance.worst_step):,} events"
        when += " The totals have evened out since, which does not undo it."
    advice = "Log the very probabilities that each arm was drawn from"
    if state.design.split is not None:
        advice = "Check the split's weights, and list its periods if they changed"
    details = {"shares": shares, "events": events, "when": when, "advice": advice}
    for arm in np.flatnonzero(found):
        yield Finding(str(state.design.arms[arm]), details)


def _fails_one_look(pulls: Pulls) -> Mask:
    """Run the usual test. Two arms have one gap between them."""
    arms = len(pulls.actual)
    z = quantile(1.0 - _FINAL_FALSE_ALARM / (arms if arms > 2 else 1))
    # The last terms allow for the skew and the steps of a starved arm's few pulls.
    allowed = z * np.sqrt(np.maximum(pulls.variance, 0.0)) + z * z / 6 + 0.5
    found: Mask = np.abs(pulls.actual - pulls.expected) > allowed
    return found


def _shares(design: Design, actual: Floats, expected: Floats) -> str:
    """Say "Expected 50/50, got 55/45", or of many arms the shares of the one that is most off."""
    shares = 100.0 * np.array((expected / expected.sum(), actual / actual.sum()))
    # Enough digits that the gap does not round away.
    digits = int(np.clip(np.ceil(np.log10(3.0 / np.abs(shares[0] - shares[1]).max())), 0, 6))
    wanted, got = ([f"{round(each, digits):g}" for each in row] for row in shares.tolist())
    if len(design.arms) <= _MOST_SHARES_SHOWN:
        return f"Expected {'/'.join(wanted)}, got {'/'.join(got)}"
    arm = int((np.abs(actual - expected) / np.sqrt(expected + 1.0)).argmax())
    return f"Expected {wanted[arm]}% for arm {quote(design.arms[arm])}, got {got[arm]}%"


def grouped_by_arm(facts: Facts) -> Iterator[Finding]:
    """Find a run of one arm that its own propensities rule out."""
    if (runs := facts.state.checks.arm_runs) is None:
        return
    arm, length, log_chance = runs.least_likely.tolist()
    if log_chance <= _LEAST_LOG_CHANCE:
        label = quote(facts.state.design.arms[int(arm)])
        yield Finding(details={"rows": int(length), "label": label})


@overall
def sorted_by_reward(facts: Facts) -> bool:
    """Say whether rewards seldom turn, or the zeros stand apart. A drift does neither."""
    order, metric = facts.state.checks.reward_order, facts.state.primary
    if order is None:
        return False
    tally, rises, falls = metric.rewards.tally, order.rises.item(), order.falls.item()
    # In a random order, half the changes are rises. Nor can a spread come from few of them.
    turns = (rises + falls) / 2.0
    if (width := order.range.item(1) - order.range.item(0)) > 0.0:
        turns = max(turns, float(tally.spread.sum()) / width / width)
    zeros = tally.pulls - tally.nonzero
    spells = float((tally.nonzero * zeros / np.maximum(tally.pulls, 1.0)).sum())
    return _are_too_few(min(rises, falls), turns) or _are_too_few(order.switches.item() / 2, spells)


def _are_too_few(count: float, expected: float) -> bool:
    return expected >= _FEWEST_TURNS and count < _SORTED_SHARE * expected
