"""The rows of a report for named policies and for segments."""

from dataclasses import asdict

from .._accumulator import LOGGED, Accumulator
from .._intervals import compare_pair, corrected_alpha, policy_estimate, value_sequence
from .document import PolicyRow, SegmentRows


def policy_rows(state: Accumulator) -> list[PolicyRow]:
    """Verdicts are corrected for the number of policies, and against arms for theirs too."""
    design, sums, rows = state.design, state.policies, []
    for place, name in enumerate(design.policies):
        assert sums is not None
        alpha = (1.0 - design.level) / len(design.policies)
        (agreed, total, _), summary = sums.agreement[:, place].tolist(), sums.summary(name)
        anytime = value_sequence(state, name, 1.0 - design.level)
        rivals = {LOGGED: "logged"} | {arm: str(design.arms[arm]) for arm in sums.rivals}
        logged, *arms = (
            compare_pair(
                state,
                state.policy_pair(name, rival),
                name,
                label,
                alpha if rival == LOGGED else alpha / len(sums.rivals),
            )
            for rival, label in rivals.items()
        )
        rows.append(
            PolicyRow(
                name,
                round(agreed),
                **asdict(policy_estimate(state, name)),
                sample_mean=sums.origin.item() + total / agreed if agreed else None,
                anytime_lower=anytime.lower,
                anytime_upper=anytime.upper,
                support=0.0 if summary is None else summary.trials / state.step,
                versus_logged=logged,
                versus_arms=arms,
            )
        )
    return rows


def segment_rows(state: Accumulator) -> list[SegmentRows]:
    design, sums = state.design, state.policies
    if sums is None:
        return []
    events = zip(state.segments.numbers.items(), sums.segment_events.tolist(), strict=False)
    seen = sorted((label, number, int(count)) for (label, number), count in events if count)
    alpha, labels = corrected_alpha(design) / max(len(seen), 1), list(map(str, design.arms))
    return [
        SegmentRows(
            label,
            count,
            [
                compare_pair(
                    state, state.policy_pair(arm, base, number), labels[arm], labels[base], alpha
                )
                for base, arm in sums.index.with_baseline
            ],
        )
        for label, number, count in seen
    ]
