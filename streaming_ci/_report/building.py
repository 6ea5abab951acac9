"""From the state to a report."""

from dataclasses import replace
from typing import Any

import msgspec

from .._accumulator import MOST_ARMS_IN_PAIRS, Accumulator
from .._base.errors import InvalidDesign
from .._base.text import quote
from .._design import has_guarantee
from .._intervals import (
    Comparison,
    Estimate,
    Interval,
    Verdict,
    anytime_method,
    arm_estimate,
    arm_sequence,
    compare,
    contrast,
    contrast_sequence,
    corrected_alpha,
    interval_method,
    verdict_of,
)
from .decision import decide
from .document import ArmRow, ContrastRow, Counts
from .report import Report
from .warnings import find_warnings


def build_report(state: Accumulator, counts: Counts | None = None) -> Report:
    """`counts` says what happened to events on their way to the state."""
    design = state.design
    counts = replace(counts or Counts(), beyond_horizon=state.beyond_horizon)
    positions = range(len(design.arms))
    baseline = design.position(design.baseline)
    others = [arm for arm in positions if arm != baseline]
    compared = {arm: compare(state, arm, baseline) for arm in others if state.pairs is not None}
    warnings = find_warnings(state, counts)
    return Report(
        experiment=design.name,
        step=state.step,
        horizon=design.horizon,
        status="final" if state.done else "interim",
        level=design.level,
        estimator=design.estimator,
        weights=design.weights_name,
        interval=interval_method(state),
        anytime_method=anytime_method(design),
        arms=[_arm_row(state, arm) for arm in positions],
        contrasts=[contrast_row(state, arm, baseline, compared.get(arm)) for arm in others],
        counts=counts,
        warnings=warnings,
        goal=design.goal,
        tolerance=design.tolerance,
        default_method=design.is_default_method,
        comparisons=list(compared.values()),
        decision=decide(state, warnings),
    )


def _arm_row(state: Accumulator, arm: int) -> ArmRow:
    design, tally = state.design, state.tally
    pulls = int(tally.pulls[arm])
    fixed = arm_estimate(state, arm)
    anytime = arm_sequence(design, tally, arm, 1.0 - design.level)
    mean = tally.mean(arm) if pulls else None
    return ArmRow(str(design.arms[arm]), pulls, sample_mean=mean, **_cells(fixed, anytime))


def contrast_row(
    state: Accumulator, arm: int, baseline: int, compared: Comparison | None = None
) -> ContrastRow:
    design = state.design
    fixed = contrast(state, arm, baseline)
    anytime = contrast_sequence(design, state.tally, arm, baseline, 1.0 - design.level)
    alpha = corrected_alpha(design, arm, baseline)
    verdict: Verdict = "undecided"
    if state.pairs is not None and state.pairs.has(arm, baseline):
        verdict = (compared or compare(state, arm, baseline)).verdict
    elif state.done and has_guarantee(design.estimator, design.weights_name):
        if fixed.p_value is not None and fixed.p_value < alpha:
            verdict = verdict_of(design, fixed)
    elif verdict_of(design, anytime) != "undecided":
        verdict = verdict_of(design, contrast_sequence(design, state.tally, arm, baseline, alpha))
    labels = str(design.arms[arm]), str(design.arms[baseline])
    return ContrastRow(*labels, verdict=verdict, **_cells(fixed, anytime))


def _cells(fixed: Estimate, anytime: Interval) -> dict[str, Any]:
    cells: dict[str, Any] = msgspec.to_builtins(fixed)
    return cells | {"anytime_lower": anytime.lower, "anytime_upper": anytime.upper}


def comparison(state: Accumulator, arm: int, baseline: int) -> Comparison:
    """Of any two arms, or InvalidDesign if this experiment can never have it."""
    design = state.design
    if not design.takes("comparisons"):
        raise InvalidDesign(
            f"comparisons come with the default estimator, not {design.estimator!r}; use contrast"
        )
    if state.pairs is not None and not state.pairs.has(arm, baseline):
        raise InvalidDesign(
            f"with more than {MOST_ARMS_IN_PAIRS} arms, each is compared only with the baseline, "
            f"{quote(design.baseline)}"
        )
    return compare(state, arm, baseline)
