"""Signs that an interval should not be trusted. docs/warnings.md explains each code.

Each check reads the sums alone, so no warning depends on how events were cut into calls. A code
has one message, so that tables can group arms under it.
"""

import math
from collections.abc import Callable

from .._accumulator import MOST_ARMS_IN_PAIRS, Accumulator
from .._intervals import gamma_exponential_excess, normal_mixture_bound
from .document import Caution, Counts

# The chance that a test ever fires, on any arm, in a healthy experiment.
FALSE_ALARM = 0.01
FEWEST_EFFECTIVE_PULLS = 20
FEWEST_SUCCESSES = 5
FEWEST_PULLS_FOR_DRIFT = 50
NOTABLE_SHARE = 0.01
LARGE_SHARE = 0.1

MESSAGES = {
    "propensity_mismatch": (
        "Pulls disagree with the logged probabilities, so the estimates are biased. "
        "Log the very probabilities that each arm was drawn from."
    ),
    "propensity_floor": (
        "The probability fell to zero or far below the floor (1/K) t^-floor_decay, so the "
        "interval may be too narrow. Keep a floor in the bandit, or read the anytime interval."
    ),
    "few_observations": (
        "There are too few effective pulls or successes for a normal approximation. "
        "Treat the interval as rough, or collect more data."
    ),
    "no_variation": (
        "All rewards are equal, so their spread is unknown. Check that rewards are being logged."
    ),
    "reward_drift": (
        "The mean reward changed over time, so the arms' own values, and the paper's contrasts "
        "between them, mix different periods. Only comparisons allow for that."
    ),
    "data_loss": (
        "Many events were rejected, late or unmatched, which biases the estimates unless it "
        "happened at random. Fix the rejected records, or lengthen reward_window."
    ),
    "out_of_order": (
        "Over 1% of events were counted out of time order. Check the producers' clocks, and "
        "raise grace or sort the log."
    ),
    "repeated_ids": (
        "Over 10% of events were dropped because they repeat an id. Check that the id names one "
        "assignment, and not a user."
    ),
    "no_reward_bounds": (
        "Rewards are all 0 or 1. Set reward_bounds to (0, 1): without it the anytime interval is "
        "approximate, and too narrow for rare successes."
    ),
    "baseline_pairs_only": (
        f"With more than {MOST_ARMS_IN_PAIRS} arms, each is compared with the baseline alone. A "
        "winner takes longer to prove, and needs a baseline that keeps its traffic."
    ),
    "split_experiment": (
        "Records of this experiment were found outside its home partition, so some are not "
        "counted and no interval is given. Fix the producers' key and partitioner, then run "
        "again with merged partitioning."
    ),
}
_MILD = {"few_observations", "no_variation", "no_reward_bounds", "baseline_pairs_only"}


def blocking(warnings: list[Caution], compared: bool) -> list[str]:
    """The codes with which no verdict is safe to act on. Drift does not bias a comparison."""
    harmless = _MILD | {"reward_drift"} if compared else _MILD
    return sorted({each.code for each in warnings} - harmless)


def _mismatch(state: Accumulator, arm: int) -> bool:
    """Pulls minus their probabilities is a martingale with steps of at most 1."""
    monitor = state.monitor
    pulls = state.tally.pulls.item(arm) - monitor.unchecked_pulls.item(arm)
    gap = abs(pulls - monitor.expected_pulls.item(arm))
    variance = max(monitor.pull_variance.item(arm), 0.0)
    alpha = FALSE_ALARM / (2 * len(state.design.arms))
    return gamma_exponential_excess(gap, variance, alpha, v_opt=100.0) > 0


def _below_floor(state: Accumulator, arm: int) -> bool:
    return state.monitor.steps_below_floor.item(arm) > 0


def _few_observations(state: Accumulator, arm: int) -> bool:
    summary = state.summary(arm)
    if summary is None or summary.trials < FEWEST_EFFECTIVE_PULLS:
        return True
    # A rare purchase is as thin as a rare click, whatever its amount.
    successes = state.tally.nonzero.item(arm)
    failures = math.inf if state.tally.not_binary else state.tally.pulls.item(arm) - successes
    return min(successes, failures) < FEWEST_SUCCESSES


def _no_variation(state: Accumulator, arm: int) -> bool:
    return state.tally.pulls.item(arm) >= 2 and not state.tally.varies(arm)


def _drift(state: Accumulator, arm: int) -> bool:
    """The cumulative sum of recursive residuals, which wanders off when the mean moves."""
    tally = state.tally
    pulls = tally.pulls.item(arm)
    if pulls < FEWEST_PULLS_FOR_DRIFT or not tally.varies(arm):
        return False
    deviation = math.sqrt(tally.surprise_squares.item(arm) / pulls)
    bound = normal_mixture_bound(pulls, FALSE_ALARM / len(state.design.arms), v_opt=5000.0)
    return abs(tally.surprises.item(arm)) > deviation * bound


_ARM_CHECKS: dict[str, Callable[[Accumulator, int], bool]] = {
    "propensity_mismatch": _mismatch,
    "propensity_floor": _below_floor,
    "reward_drift": _drift,
    "few_observations": _few_observations,
    "no_variation": _no_variation,
}


def caution(code: str, arm: str | None = None) -> Caution:
    return Caution(code, arm, MESSAGES[code])


def find_warnings(state: Accumulator, counts: Counts) -> list[Caution]:
    events = state.step + state.beyond_horizon + counts.pending + counts.rejected
    stray = counts.late + counts.unmatched
    # Where rewards are rare, all of them could go astray within a small share of the events.
    rewards = state.step + state.beyond_horizon - counts.defaulted + stray
    overall = {
        "data_loss": counts.rejected + stray > NOTABLE_SHARE * events
        or stray > LARGE_SHARE * rewards,
        "out_of_order": counts.out_of_order > NOTABLE_SHARE * events,
        "repeated_ids": counts.duplicate > LARGE_SHARE * events,
        "no_reward_bounds": state.design.reward_bounds is None and state.tally.binary(),
        "baseline_pairs_only": state.pairs is not None and not state.pairs.has_every_pair,
    }
    found = [caution(code) for code, applies in overall.items() if applies]
    if state.step:
        found += [
            caution(code, str(label))
            for code, check in _ARM_CHECKS.items()
            for arm, label in enumerate(state.design.arms)
            if check(state, arm)
        ]
    return sorted(found, key=lambda each: each.code in _MILD)
