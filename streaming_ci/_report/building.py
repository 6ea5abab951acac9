"""From the state and its assessment to a report."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from .._accumulator import MOST_ARMS_IN_PAIRS
from .._base.arrays import Floats
from .._base.errors import InvalidDesign
from .._base.text import quote
from .._decision import (
    Assessment,
    Caution,
    Counts,
    UnitCounts,
    assess,
    fixed_split,
    judged_comparisons,
    next_allocation,
)
from .._design import Design, has_guarantee
from .._intervals import Comparison, Contrast, Interval, Verdict, corrected_alpha, verdict_of
from .._metrics import MetricSums
from .._state import Accumulator
from .document import ArmRow, ContrastRow, MetricRows
from .policy_rows import policy_rows, segment_rows
from .report import Report


def build_report(
    state: Accumulator,
    counts: Counts | None = None,
    units: UnitCounts | None = None,
    known: Iterable[Caution] = (),
) -> Report:
    """Report on an experiment. The arguments are those of `assess`."""
    known = list(known)
    report = _report(assess(state, counts, units, known))
    if not (state.done and any(each.code == "assumed_horizon" for each in known)):
        return report
    interim = _report(assess(state.as_interim(), counts, units, known))
    return replace(report, anytime_agrees=_finding(interim) == _finding(report))


def _finding(report: Report) -> object:
    if report.decision is not None:
        return report.decision.winner
    return [row.verdict for row in report.contrasts]


def _report(assessment: Assessment) -> Report:
    facts, standings = assessment.facts, assessment.standings
    state, counts, design = facts.state, facts.counts, facts.state.design
    primary = _metric_rows(state.primary, assessment)
    metrics = [
        primary if name == design.primary else _metric_rows(state.of(name), assessment)
        for name in design.metrics
    ]
    baseline = design.position(design.baseline)
    estimator, weights = state.primary.method
    return Report(
        experiment=design.name,
        step=state.step,
        horizon=design.horizon,
        status="final" if state.done else "interim",
        level=design.level,
        estimator=estimator,
        weights=weights,
        interval=primary.interval,
        anytime_method=primary.anytime_method,
        arms=primary.arms,
        contrasts=_contrast_rows(state.primary, design.challengers, baseline, primary.comparisons),
        counts=replace(counts, beyond_horizon=counts.beyond_horizon + state.beyond_horizon),
        warnings=assessment.warnings(),
        goal=design.goal,
        tolerance=design.tolerance,
        default_method=design.is_default_method,
        comparisons=primary.comparisons,
        decision=None if standings is None else standings.decision(),
        allocation=None if standings is None else _by_label(design, next_allocation(standings)),
        primary=design.primary,
        metrics=metrics,
        units=facts.units,
        contextual=bool(design.contextual),
        policies=policy_rows(state.primary),
        segments=segment_rows(state),
        traffic_saved=primary.traffic_saved,
        split=_by_label(design, fixed_split(state)),
    )


def _by_label(design: Design, shares: Floats | None) -> dict[str, float] | None:
    if shares is None:
        return None
    return dict(zip(map(str, design.arms), shares.tolist(), strict=True))


def _metric_rows(metric: MetricSums, assessment: Assessment) -> MetricRows:
    design, settings = metric.design, metric.design.primary_metric
    comparisons = []
    if metric.compared is not None:
        baseline, units = design.position(design.baseline), assessment.facts.units
        comparisons = judged_comparisons(metric, design.challengers, baseline, units)
    return MetricRows(
        name=settings.name,
        goal=design.goal,
        guardrail=settings.guardrail,
        interval=metric.interval_method,
        arms=_arm_rows(metric),
        comparisons=comparisons,
        warnings=assessment.metric_warnings(metric) if design.metrics else [],
        anytime_method=metric.boundary.name,
        traffic_saved=metric.traffic_saved(),
        **metric.report_fields(),
    )


def _arm_rows(metric: MetricSums) -> list[ArmRow]:
    design = metric.design
    estimates = metric.estimates(range(len(design.arms)))
    sequences = metric.sequences(1.0 - design.level)
    return [
        ArmRow(
            arm=str(design.arms[arm]),
            pulls=int(metric.rewards.tally.pulls.item(arm)),
            estimate=fixed.estimate,
            stderr=fixed.stderr,
            lower=fixed.lower,
            upper=fixed.upper,
            sample_mean=metric.sample_mean(arm),
            anytime_lower=anytime.lower,
            anytime_upper=anytime.upper,
        )
        for arm, (fixed, anytime) in enumerate(zip(estimates, sequences, strict=True))
    ]


def contrast_row(metric: MetricSums, arm: int, baseline: int) -> ContrastRow:
    """Give the contrast of any two arms."""
    compared = metric.comparisons([arm], baseline) if metric.is_compared(arm, baseline) else []
    return _contrast_rows(metric, [arm], baseline, compared)[0]


def _contrast_rows(
    metric: MetricSums, arms: Sequence[int], baseline: int, compared: list[Comparison]
) -> list[ContrastRow]:
    """Give some arms' contrasts. Where they are `compared` too, the verdicts are those rows'."""
    design = metric.design
    contrasts = metric.contrasts(arms, baseline)
    sequences = metric.contrast_sequences(arms, baseline, 1.0 - design.level)
    verdicts = [row.verdict for row in compared] or _verdicts(metric, arms, baseline, contrasts)
    return [
        _contrast_row(str(design.arms[arm]), str(design.arms[baseline]), fixed, anytime, verdict)
        for arm, fixed, anytime, verdict in zip(arms, contrasts, sequences, verdicts, strict=True)
    ]


def _verdicts(
    metric: MetricSums, arms: Sequence[int], baseline: int, contrasts: list[Contrast]
) -> list[Verdict]:
    """Judge contrasts: by the final test where that has a guarantee, and else at every look."""
    design = metric.design
    alpha = min(corrected_alpha(design, arm, baseline) for arm in arms)
    if not (metric.done and has_guarantee(design.estimator, design.weights_name)):
        sequences = metric.contrast_sequences(arms, baseline, alpha)
        return [verdict_of(design, sequence) for sequence in sequences]
    return [
        "undecided" if each.p_value is None or each.p_value >= alpha else verdict_of(design, each)
        for each in contrasts
    ]


def _contrast_row(
    arm: str, baseline: str, fixed: Contrast, anytime: Interval, verdict: Verdict
) -> ContrastRow:
    return ContrastRow(
        arm=arm,
        baseline=baseline,
        estimate=fixed.estimate,
        stderr=fixed.stderr,
        lower=fixed.lower,
        upper=fixed.upper,
        p_value=fixed.p_value,
        anytime_lower=anytime.lower,
        anytime_upper=anytime.upper,
        verdict=verdict,
    )


def comparison(
    metric: MetricSums, arm: int, baseline: int, units: UnitCounts | None = None
) -> Comparison:
    """Compare any two arms, or raise InvalidDesign if this experiment can never do so."""
    design = metric.design
    may_yet_compare = design.may_compare and not metric.step
    if not (design.takes("comparisons") or metric.compared or may_yet_compare):
        raise InvalidDesign(
            f"comparisons come with the default estimator or a log of the chosen arm's "
            f"probability, not {design.estimator!r}; use contrast"
        )
    if metric.compared is not None and not metric.compared.has(arm, baseline):
        raise InvalidDesign(
            f"with more than {MOST_ARMS_IN_PAIRS} arms, each is compared only with the baseline, "
            f"{quote(design.baseline)}"
        )
    return judged_comparisons(metric, [arm], baseline, units)[0]
