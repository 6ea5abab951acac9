"""The rows of a report for named policies and for segments."""

from .._accumulator import LOGGED
from .._intervals import corrected_alpha
from .._metrics import MetricSums, PolicyEstimates
from .._state import Accumulator
from .document import PolicyRow, SegmentRows


def policy_rows(metric: MetricSums) -> list[PolicyRow]:
    return [_policy_row(metric, name) for name in metric.design.policies]


def _policy_row(metric: MetricSums, name: str) -> PolicyRow:
    """Its verdicts are corrected for the number of policies, and against arms for theirs too."""
    design, comparer, policies = metric.design, metric.comparer(), PolicyEstimates(metric)
    sums, alpha = policies.sums, (1.0 - design.level) / len(design.policies)
    (logged,) = comparer.comparisons([policies.pair(name, LOGGED)], [(name, "logged")], alpha)
    against_arms = comparer.comparisons(
        [policies.pair(name, arm) for arm in sums.rivals],
        [(name, str(design.arms[arm])) for arm in sums.rivals],
        alpha / len(sums.rivals),
    )
    fixed, summary = policies.estimate(name), sums.summary(name)
    (anytime,) = policies.sequences([name], 1.0 - design.level)
    agreed, total, _ = sums.agreement[:, design.policies.index(name)].tolist()
    return PolicyRow(
        name=name,
        pulls=round(agreed),
        estimate=fixed.estimate,
        stderr=fixed.stderr,
        lower=fixed.lower,
        upper=fixed.upper,
        sample_mean=sums.origin.item() + total / agreed if agreed else None,
        anytime_lower=anytime.lower,
        anytime_upper=anytime.upper,
        support=0.0 if summary is None else summary.trials / metric.step,
        versus_logged=logged,
        versus_arms=against_arms,
    )


def segment_rows(state: Accumulator) -> list[SegmentRows]:
    """Compare the arms in each segment, with verdicts corrected for the number of segments."""
    design, metric = state.design, state.primary
    if not design.segments:
        return []
    policies = PolicyEstimates(metric)
    # A segment has its number before its first event is folded.
    events = zip(list(state.segments.numbers.items()), policies.sums.segment_events, strict=False)
    seen = sorted((label, number, int(count)) for (label, number), count in events if count)
    alpha = corrected_alpha(design) / max(len(seen), 1)
    baseline = design.position(design.baseline)
    labels = [(str(design.arms[arm]), str(design.baseline)) for arm in design.challengers]
    rows = []
    for label, number, count in seen:
        pairs = [metric.segment_pair(arm, baseline, number) for arm in design.challengers]
        comparisons = metric.segment_comparer(number).comparisons(pairs, labels, alpha)
        rows.append(SegmentRows(label, count, comparisons))
    return rows
