"""Reading a report one metric at a time."""

from dataclasses import replace

from .._base.text import listing
from .._intervals import Guardrail
from .document import Document, MetricRows


def as_own_report(report: Document, metric: MetricRows) -> Document:
    """A metric in the place of the primary one, so that the same tables can show it."""
    own = {name: getattr(metric, name) for name in ("goal", "interval", "arms", "comparisons")}
    return replace(report, contrasts=[], **own)


def guardrails_of(metrics: list[MetricRows], arm: str | None, status: Guardrail) -> list[str]:
    """The metrics whose guardrail has this status for the arm. The baseline has none."""
    return [
        metric.name
        for metric in metrics
        if any(row.arm == arm and row.guardrail == status for row in metric.comparisons)
    ]


def metric_caption(metric: MetricRows) -> str:
    parts = [f"{'higher' if metric.goal == 'maximize' else 'lower'} is better"]
    if metric.guardrail is not None:
        parts.append(f"its guardrail lets it get {metric.guardrail:g} worse")
    if metric.ratio is not None:
        parts.append(f"{' over '.join(metric.ratio)}, with an approximate anytime interval")
    if lacking := [each.arm for each in metric.warnings if each.code == "no_denominator"]:
        parts.append(f"no denominator yet for {listing(lacking, 4)}")
    return "; ".join(parts)
