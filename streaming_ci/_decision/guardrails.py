"""Which arms have held the guardrails."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base.arrays import Mask
from .._intervals import Comparison
from .._metrics import MetricSums
from .._state import Accumulator
from .counts import UnitCounts


def judged_comparisons(
    metric: MetricSums, arms: Sequence[int], baseline: int, units: UnitCounts | None
) -> list[Comparison]:
    """Compare arms with a baseline, and hold no guardrail on a metric that has had no action."""
    rows = metric.comparisons(arms, baseline)
    if metric.design.primary_metric.guardrail is None or not _is_empty(metric, units):
        return rows
    return [replace(row, guardrail="unknown") for row in rows]


def guardrail_statuses(state: Accumulator, units: UnitCounts | None) -> tuple[Mask, Mask]:
    """Say for each arm whether it has breached a guardrail, and whether one is still unknown."""
    design = state.design
    baseline = design.position(design.baseline)
    breached, unknown = np.zeros((2, len(design.arms)), np.bool_)
    for name, settings in design.metrics.items():
        if settings.guardrail is None:
            continue
        rows = judged_comparisons(state.of(name), design.challengers, baseline, units)
        breached[design.challengers] |= [row.guardrail == "breached" for row in rows]
        unknown[design.challengers] |= [row.guardrail == "unknown" for row in rows]
    return breached, unknown


def _is_empty(metric: MetricSums, units: UnitCounts | None) -> bool:
    """Say whether no action has counted for the metric, which may then be misspelt."""
    settings = metric.design.primary_metric
    if units is None:  # then only its zeros can tell
        return settings.is_selective and not metric.rewards.tally.nonzero.any()
    return not all(units.counted[name] for name in settings.parts)
