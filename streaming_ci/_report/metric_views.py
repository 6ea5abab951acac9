"""Reading a report one metric at a time."""

from dataclasses import replace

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
    caption = f"{'higher' if metric.goal == 'maximize' else 'lower'} is better"
    if metric.guardrail is None:
        return caption
    return f"{caption}; its guardrail lets it get {metric.guardrail:g} worse"
