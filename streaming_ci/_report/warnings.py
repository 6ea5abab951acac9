"""Signs that an interval should not be trusted. docs/reference/warnings.md explains each code.

Each check reads the sums alone, so no warning depends on how events were cut into calls. A code
has one message, so that tables can group arms under it.
"""

import math
from collections.abc import Callable

from .._accumulator import MOST_ARMS_IN_PAIRS, Accumulator
from .._base.text import quote
from .._intervals import gamma_exponential_excess, normal_mixture_bound, quantile
from .covariate_warnings import covariate_warnings
from .document import Caution, Counts, Document, UnitCounts

# The chance that a test ever fires, on any arm, in a healthy experiment.
FALSE_ALARM = 0.01
FINAL_FALSE_ALARM = 0.001  # of the one test of the pulls at the horizon
FEWEST_EFFECTIVE_PULLS = 20
FEWEST_SUCCESSES = 5
FEWEST_PULLS_FOR_DRIFT = 50
NOTABLE_SHARE = 0.01
LARGE_SHARE = 0.1
MOST_CROSSOVERS = 0.05
# The share of steps at which a plain bandit's probabilities may jump, and too few jumps to tell by.
MOST_JUMPS, FEW_JUMPS = 0.05, 20

MESSAGES = {
    "propensity_mismatch": (
        "Pulls disagree with the logged probabilities, so the estimates are biased. "
        "Log the very probabilities that each arm was drawn from, or check the split."
    ),
    "propensity_floor": (
        "The probability fell to zero or far below the floor (1/K) t^-floor_decay, so the arm's "
        "final intervals may be too narrow; read the anytime ones. Unless you took the arm out of "
        "play, keep a floor in the bandit."
    ),
    "contextual_propensities": (
        "The probabilities jump between neighbouring events, as when they depend on the unit, and "
        "then these estimates are biased. Set contextual to true if they do, and else to false."
    ),
    "unsupported_policy": (
        "For some units this arm had probability 0, so the log cannot tell what giving it to "
        "everyone would earn. Keep a floor under every arm, for every unit."
    ),
    "partial_period": (
        "This arm was in play for only part of the experiment, so its own value is of that period "
        "alone. Set arms side by side only in the comparisons."
    ),
    "few_observations": (
        "There are too few effective pulls or successes for a normal approximation. "
        "Treat the interval as rough, or collect more data."
    ),
    "no_variation": (
        "All rewards are equal, so their spread is unknown. Check that rewards are being logged."
    ),
    "no_denominator": (
        "The ratio's denominator is not yet above 0 for this arm, so the ratio has no value there."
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
    "crossover": (
        "Many units were later shown another arm than their first, which blurs the difference "
        "between arms. Keep each unit on its first arm."
    ),
    "missing_propensities": (
        "Many first exposures have an arm but no propensities, so their units were left out. "
        "If the traffic was split by a flag, set split. Otherwise log the propensities, and check "
        "the name of their field."
    ),
    "too_many_links": (
        "The experiment has as many links between ids as it can keep, so some users' actions were "
        "lost. Check that alias names a user, and not a session or an event."
    ),
    "open_windows": (
        "Over 1% of what was counted has a window that ends after the last record, so its later "
        "rewards may be missing, which favours an arm that earns sooner. Export later, or give "
        "analyze the time of the export with --as-of."
    ),
    "assumed_horizon": (
        "No horizon was given, so it is the log's length. The final intervals hold only if that "
        "length was fixed in advance: if you may look again, give the planned one with --horizon."
    ),
    "dates_only": (
        "Some actions or rewards have only a date. Each counts from the day of the exposure to the "
        "day that its window ends, though it may have come just before or after."
    ),
    "rounded_propensities": (
        "The propensities have so few digits that some may be off by over 5%, which adds bias. "
        "Log them with six digits or more."
    ),
    "no_propensities": (
        "Without propensities the sample means are biased, and only the anytime intervals hold: "
        "if no arm's mean changed over time, and no choice depended on the unit. Log the "
        "probabilities with each assignment."
    ),
    "no_reward_bounds": (
        "Rewards are all 0 or 1. Set reward_bounds to (0, 1): without it the anytime interval is "
        "approximate, and too narrow for rare successes."
    ),
    "baseline_pairs_only": (
        f"With more than {MOST_ARMS_IN_PAIRS} arms, each is compared with the baseline alone. A "
        "winner takes longer to prove, and needs a baseline that keeps its traffic."
    ),
    "difference_reversed": (
        "The leader's final and anytime intervals against another arm lie on opposite sides of "
        "zero, so which is better changed during the experiment. Find out why before you ship."
    ),
    "starved_contender": (
        "This arm could still be the best, but gets so little traffic that the experiment is "
        "unlikely to end with a winner. Draw arms from the report's allocation, or keep a higher "
        "floor under your own bandit."
    ),
    "split_experiment": (
        "Records of this experiment were found outside its home partition, so some are not "
        "counted and no interval is given. Fix the producers' key and partitioner, then run "
        "again with merged partitioning."
    ),
}
_MILD = {
    "few_observations",
    "no_variation",
    "no_reward_bounds",
    "baseline_pairs_only",
    "empty_metric",
    "rounded_propensities",
    "settings_changed",
    "catching_up",
    "unsupported_policy",
    "partial_period",
    "assumed_horizon",
    "dates_only",
    "unread_input",
    "uncertain_order",
    "unchecked_repeats",
    "untagged_actions",
    "maybe_contextual",
    "no_events",
    "starved_contender",
    "unnamed_actions",
    "observed_shares",
    "no_alias",
    "no_denominator",
    "unused_covariate",
    "untested_covariates",
}


def blocking(report: Document) -> list[str]:
    """The codes with which no verdict is safe to act on."""
    if report.decision is not None:
        return report.decision.blocked_by
    return sorted({each.code for each in report.warnings} - _MILD)


def blocking_comparisons(state: Accumulator, warnings: list[Caution]) -> set[str]:
    """Drift does not bias a comparison, and nor do the steps at which an arm was out of play."""
    harmless = _MILD | {"reward_drift"}
    if not state.monitor.steps_below_floor.any():
        harmless |= {"propensity_floor"}
    return {each.code for each in warnings} - harmless


def _looks_contextual(state: Accumulator) -> bool:
    undeclared = state.design.contextual is None and state.began_in > 1
    return undeclared and state.monitor.jumps.item() > max(MOST_JUMPS * state.step, FEW_JUMPS)


def _unsupported(name: str) -> Caution:
    message = (
        f"Policy {quote(name)} may choose an arm that had probability 0 for that unit, so the log "
        "cannot tell what it would earn. Keep a floor under every arm, for every unit."
    )
    return Caution("unsupported_policy", None, message)


def _mismatch(state: Accumulator, arm: int) -> bool:
    """Pulls minus their probabilities is a martingale with steps of at most 1."""
    monitor = state.monitor
    pulls = state.tally.pulls.item(arm) - monitor.unchecked_pulls.item(arm)
    gap = abs(pulls - monitor.expected_pulls.item(arm))
    variance = max(monitor.pull_variance.item(arm), 0.0)
    arms = len(state.design.arms)
    if state.done:  # a single look can do with the usual test. Two arms have one gap between them.
        z = quantile(1.0 - FINAL_FALSE_ALARM / (arms if arms > 2 else 1))
        # The last terms allow for the skew and the steps of a starved arm's few pulls.
        if gap > z * math.sqrt(variance) + z * z / 6 + 0.5:
            return True
    return gamma_exponential_excess(gap, variance, FALSE_ALARM / (2 * arms), v_opt=100.0) > 0


def _below_floor(state: Accumulator, arm: int) -> bool:
    monitor = state.monitor
    fell = monitor.steps_below_floor.item(arm) + monitor.steps_out.item(arm) > 0
    return fell or not (monitor.expected_pulls.item(arm) or monitor.has_entered()[arm])


def _partial_period(state: Accumulator, arm: int) -> bool:
    """In a contextual experiment, where drift cannot be tested for."""
    if not (state.design.contextual and state.policies and state.summary(arm)):
        return False
    missed = 1.0 - state.policies.share_in_play(arm)
    return missed > LARGE_SHARE and missed * state.step > FEWEST_PULLS_FOR_DRIFT * len(
        state.design.arms
    )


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
    # A contextual arm's own rewards move as the policy learns whom to give it to.
    if state.design.contextual or pulls < FEWEST_PULLS_FOR_DRIFT or not tally.varies(arm):
        return False
    deviation = math.sqrt(tally.surprise_squares.item(arm) / pulls)
    bound = normal_mixture_bound(pulls, FALSE_ALARM / len(state.design.arms), v_opt=5000.0)
    return abs(tally.surprises.item(arm)) > deviation * bound


_Checks = dict[str, Callable[[Accumulator, int], bool]]
_PROPENSITY_CHECKS: _Checks = {
    "propensity_mismatch": _mismatch,
    "propensity_floor": _below_floor,
    "unsupported_policy": lambda state, arm: not state.supports(arm),
    "partial_period": _partial_period,
}
_REWARD_CHECKS: _Checks = {
    "reward_drift": _drift,
    "few_observations": _few_observations,
    "no_variation": _no_variation,
    "no_denominator": lambda state, arm: bool(state.ratio) and state.sample_mean(arm) is None,
}


def caution(code: str, arm: str | None = None) -> Caution:
    return Caution(code, arm, MESSAGES[code])


def find_warnings(
    state: Accumulator, counts: Counts, units: UnitCounts | None, known: list[Caution]
) -> list[Caution]:
    is_unbounded = state.design.reward_bounds is None and state.ratio is None
    overall = _losses(state.step + state.beyond_horizon, counts, units) | {
        "no_reward_bounds": is_unbounded and state.tally.binary(),
        "baseline_pairs_only": state.compared is not None and not state.compared.has_every_pair,
        "contextual_propensities": _looks_contextual(state),
    }
    found = [*known, *(caution(code) for code, applies in overall.items() if applies)]
    found += _for_each_arm(state, _PROPENSITY_CHECKS) + reward_warnings(state)
    found += [_unsupported(name) for name in state.design.policies if not state.supports(name)]
    found += covariate_warnings(state, FALSE_ALARM)
    return sorted(found, key=lambda each: each.code in _MILD)


def reward_warnings(state: Accumulator) -> list[Caution]:
    return _for_each_arm(state, _REWARD_CHECKS)


def _for_each_arm(state: Accumulator, checks: _Checks) -> list[Caution]:
    arms = list(enumerate(state.design.arms)) if state.step else []
    return [
        caution(code, str(label))
        for code, check in checks.items()
        for arm, label in arms
        if check(state, arm)
    ]


def _losses(released: int, counts: Counts, units: UnitCounts | None) -> dict[str, bool]:
    events = released + counts.pending + counts.rejected
    stray = counts.late + counts.unmatched
    lost, rewards = counts.rejected + stray, released - counts.defaulted + stray
    found = {
        # Where rewards are rare, all of them could go astray within a small share of the events.
        "data_loss": lost > NOTABLE_SHARE * events or stray > LARGE_SHARE * rewards,
        "out_of_order": counts.out_of_order > NOTABLE_SHARE * events,
        "repeated_ids": counts.duplicate > LARGE_SHARE * events,
        "dates_only": counts.dated > 0,
    }
    if units is None:
        return found
    lost -= units.excused
    return found | {
        "data_loss": lost > NOTABLE_SHARE * events or lost > LARGE_SHARE * (units.actions + lost),
        "repeated_ids": counts.duplicate > LARGE_SHARE * (units.actions + counts.duplicate),
        "crossover": units.crossover > MOST_CROSSOVERS * events,
        "missing_propensities": units.unlogged > NOTABLE_SHARE * events,
        "too_many_links": units.unlinked > 0,
    }
