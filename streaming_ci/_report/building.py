"""From the state to a report."""

from dataclasses import replace
from typing import Any

import msgspec

from .._accumulator import Accumulator
from .._design import has_guarantee
from .._intervals import (
    Estimate,
    Interval,
    anytime_method,
    arm_estimate,
    arm_sequence,
    contrast,
    contrast_sequence,
    interval_method,
)
from .document import ArmRow, ContrastRow, Counts, Verdict
from .report import Report
from .warnings import find_warnings


def build_report(state: Accumulator, counts: Counts | None = None) -> Report:
    """`counts` says what happened to events on their way to the state."""
    design = state.design
    counts = replace(counts or Counts(), beyond_horizon=state.beyond_horizon)
    positions = range(len(design.arms))
    baseline = design.position(design.baseline)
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
        contrasts=[contrast_row(state, arm, baseline) for arm in positions if arm != baseline],
        counts=counts,
        warnings=find_warnings(state, counts),
    )


def _arm_row(state: Accumulator, arm: int) -> ArmRow:
    design, tally = state.design, state.tally
    pulls = int(tally.pulls[arm])
    fixed = arm_estimate(state, arm)
    anytime = arm_sequence(design, tally, arm, 1.0 - design.level)
    mean = tally.mean(arm) if pulls else None
    return ArmRow(str(design.arms[arm]), pulls, sample_mean=mean, **_cells(fixed, anytime))


def contrast_row(state: Accumulator, arm: int, baseline: int) -> ContrastRow:
    design = state.design
    fixed = contrast(state, arm, baseline)
    anytime = contrast_sequence(design, state.tally, arm, baseline, 1.0 - design.level)

    # Bonferroni's correction. A pair without the baseline may have been picked from all pairs.
    size = len(design.arms)
    planned = design.baseline in (design.arms[arm], design.arms[baseline])
    alpha = (1.0 - design.level) / (size - 1 if planned else size * (size - 1) // 2)
    verdict: Verdict = "undecided"
    if state.done and has_guarantee(design.estimator, design.weights_name):
        if fixed.p_value is not None and fixed.p_value < alpha:
            verdict = _side(fixed.lower, fixed.upper)
    elif _side(anytime.lower, anytime.upper) != "undecided":
        corrected = contrast_sequence(design, state.tally, arm, baseline, alpha)
        verdict = _side(corrected.lower, corrected.upper)

    labels = str(design.arms[arm]), str(design.arms[baseline])
    return ContrastRow(*labels, verdict=verdict, **_cells(fixed, anytime))


def _cells(fixed: Estimate, anytime: Interval) -> dict[str, Any]:
    cells: dict[str, Any] = msgspec.to_builtins(fixed)
    return cells | {"anytime_lower": anytime.lower, "anytime_upper": anytime.upper}


def _side(lower: float | None, upper: float | None) -> Verdict:
    if lower is not None and lower > 0:
        return "ahead"
    return "behind" if upper is not None and upper < 0 else "undecided"
