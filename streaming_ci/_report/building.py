"""From the state to a report."""

import itertools
from collections.abc import Iterable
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
    compare,
    contrast,
    contrast_sequence,
    corrected_alpha,
    interval_method,
    value_sequence,
    verdict_of,
)
from .decision import REVERSED, Standings
from .document import ArmRow, Caution, ContrastRow, Counts, MetricRows, UnitCounts
from .policy_rows import policy_rows, segment_rows
from .race import next_allocation, starved
from .report import Report
from .unit_warnings import empty_metrics, unnamed_actions
from .warnings import blocking_comparisons, caution, find_warnings, reward_warnings


def build_report(
    state: Accumulator,
    counts: Counts | None = None,
    units: UnitCounts | None = None,
    more: Iterable[Caution] = (),
) -> Report:
    """`counts`, `units` and `more` say what happened to events on their way to the state."""
    more = list(more)
    report = _report(state, counts or Counts(), units, more)
    if not (state.done and any(each.code == "assumed_horizon" for each in more)):
        return report
    interim = _report(state.as_interim(), counts or Counts(), units, more)
    return replace(report, anytime_agrees=_finding(interim) == _finding(report))


def standings_of(
    state: Accumulator, counts: Counts | None = None, units: UnitCounts | None = None
) -> Standings:
    """The report's standings without its tables, or InvalidDesign if it has no decision."""
    counts = counts or Counts()
    warnings = find_warnings(state, counts, units, [])
    warnings += [] if units is None else unnamed_actions(units)
    empty = {} if units is None else empty_metrics(state, counts, units)
    blocked_by = blocking_comparisons(state, warnings)
    if (primary := state.design.primary_metric.name) in empty:
        blocked_by |= {empty[primary].code}
    guarded = [
        row
        for name, metric in state.design.metrics.items()
        if metric.guardrail is not None
        for row in _against_baseline(state.of(name), units)
    ]
    standings = Standings.of(state, blocked_by, guarded)
    if standings is None:
        raise InvalidDesign(
            "the race needs comparisons, which this experiment lacks; start one with the default "
            "estimator"
        )
    return standings


def _finding(report: Report) -> object:
    if report.decision is not None:
        return report.decision.winner
    return [row.verdict for row in report.contrasts]


def _report(
    state: Accumulator, counts: Counts, units: UnitCounts | None, more: list[Caution]
) -> Report:
    design = state.design
    warnings = find_warnings(state, counts, units, more)
    warnings += [] if units is None else unnamed_actions(units)
    empty = {} if units is None else empty_metrics(state, counts, units)
    counts = replace(counts, beyond_horizon=counts.beyond_horizon + state.beyond_horizon)
    primary = _metric_rows(state, units)
    metrics = [
        primary if name == design.primary else _metric_rows(state.of(name), units)
        for name in design.metrics
    ]
    blocked_by = blocking_comparisons(state, warnings)
    blocked_by |= {empty[primary.name].code} if primary.name in empty else set()
    guarded = [row for each in metrics if each.guardrail is not None for row in each.comparisons]
    standings, allocation = Standings.of(state, blocked_by, guarded), None
    if standings is not None:
        labels = list(map(str, design.arms))
        allocation = dict(zip(labels, next_allocation(standings).tolist(), strict=True))
        warnings[:0] = [caution(REVERSED)] * (REVERSED in standings.blocked_by)
        thin = itertools.compress(labels, starved(state, standings))
        warnings += [caution("starved_contender", arm) for arm in thin]
    baseline, compared = design.position(design.baseline), primary.comparisons
    contrasts = itertools.zip_longest(_challengers(state), compared)
    return Report(
        experiment=design.name,
        step=state.step,
        horizon=design.horizon,
        status="final" if state.done else "interim",
        level=design.level,
        estimator=design.estimator,
        weights=design.weights_name,
        interval=primary.interval,
        anytime_method=anytime_method(design),
        arms=primary.arms,
        contrasts=[contrast_row(state, arm, baseline, row) for arm, row in contrasts],
        counts=counts,
        warnings=[*empty.values(), *warnings],
        goal=design.goal,
        tolerance=design.tolerance,
        default_method=design.is_default_method,
        comparisons=compared,
        decision=None if standings is None else standings.decision(),
        allocation=allocation,
        primary=design.primary,
        metrics=metrics,
        units=units,
        contextual=bool(design.contextual),
        policies=policy_rows(state),
        segments=segment_rows(state),
        traffic_saved=primary.traffic_saved,
    )


def _challengers(state: Accumulator) -> list[int]:
    baseline = state.design.position(state.design.baseline)
    return [arm for arm in range(len(state.design.arms)) if arm != baseline]


def _metric_rows(state: Accumulator, units: UnitCounts | None) -> MetricRows:
    design, metric = state.design, state.design.primary_metric
    return MetricRows(
        metric.name,
        design.goal,
        metric.guardrail,
        interval_method(state),
        [_arm_row(state, arm) for arm in range(len(design.arms))],
        _against_baseline(state, units),
        reward_warnings(state) if design.metrics else [],
        anytime_method(design),
        None if metric.ratio is None else list(metric.ratio),
        state.traffic_saved(),
    )


def _against_baseline(state: Accumulator, units: UnitCounts | None) -> list[Comparison]:
    baseline = state.design.position(state.design.baseline)
    challengers = _challengers(state) if state.compared else []
    return [_compared(state, arm, baseline, units) for arm in challengers]


def _compared(state: Accumulator, arm: int, baseline: int, units: UnitCounts | None) -> Comparison:
    """A metric that no action has counted for may be misspelt, so its guardrail is not held."""
    row, metric = compare(state, arm, baseline), state.design.primary_metric
    if units is None:  # then only its zeros can tell
        is_empty = metric.is_selective and not state.tally.nonzero.any()
    else:
        is_empty = not all(units.counted[name] for name in metric.ratio or [metric.name])
    return replace(row, guardrail="unknown") if row.guardrail and is_empty else row


def _arm_row(state: Accumulator, arm: int) -> ArmRow:
    design, tally = state.design, state.tally
    pulls = int(tally.pulls[arm])
    fixed = arm_estimate(state, arm)
    anytime = value_sequence(state, arm, 1.0 - design.level)
    mean = state.sample_mean(arm)
    return ArmRow(str(design.arms[arm]), pulls, sample_mean=mean, **_cells(fixed, anytime))


def contrast_row(
    state: Accumulator, arm: int, baseline: int, compared: Comparison | None = None
) -> ContrastRow:
    design = state.design
    fixed = contrast(state, arm, baseline)
    anytime = contrast_sequence(state, arm, baseline, 1.0 - design.level)
    alpha = corrected_alpha(design, arm, baseline)
    verdict: Verdict = "undecided"
    if state.compared is not None and state.compared.has(arm, baseline):
        verdict = (compared or compare(state, arm, baseline)).verdict
    elif state.done and has_guarantee(design.estimator, design.weights_name):
        if fixed.p_value is not None and fixed.p_value < alpha:
            verdict = verdict_of(design, fixed)
    elif verdict_of(design, anytime) != "undecided":
        verdict = verdict_of(design, contrast_sequence(state, arm, baseline, alpha))
    labels = str(design.arms[arm]), str(design.arms[baseline])
    return ContrastRow(*labels, verdict=verdict, **_cells(fixed, anytime))


def _cells(fixed: Estimate, anytime: Interval) -> dict[str, Any]:
    cells: dict[str, Any] = msgspec.to_builtins(fixed)
    return cells | {"anytime_lower": anytime.lower, "anytime_upper": anytime.upper}


def comparison(
    state: Accumulator, arm: int, baseline: int, units: UnitCounts | None = None
) -> Comparison:
    """Of any two arms, or InvalidDesign if this experiment can never have it."""
    design = state.design
    if not (
        design.takes("comparisons") or state.compared or (design.may_compare and not state.step)
    ):
        raise InvalidDesign(
            f"comparisons come with the default estimator or a log of the chosen arm's "
            f"probability, not {design.estimator!r}; use contrast"
        )
    if state.compared is not None and not state.compared.has(arm, baseline):
        raise InvalidDesign(
            f"with more than {MOST_ARMS_IN_PAIRS} arms, each is compared only with the baseline, "
            f"{quote(design.baseline)}"
        )
    return _compared(state, arm, baseline, units)
