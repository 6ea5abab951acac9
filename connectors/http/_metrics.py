"""The board in Prometheus's text format."""

from collections.abc import Iterator
from dataclasses import asdict

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streaming_ci._report import ArmRow, ContrastRow

from ._board import Board

_COUNTERS = {
    "events": "Events counted towards the horizon.",
    "rejected": "Records of the experiment that could not be used.",
    "duplicate": "Repeated assignments, observations and rewards.",
    "late": "Rewards that came after their window.",
    "unmatched": "Rewards that found no assignment.",
    "out_of_order": "Events counted out of time order.",
    "defaulted": "Assignments that took the default reward.",
    "beyond_horizon": "Events after the horizon.",
    "worker_records": "Records that this worker has committed.",
    "worker_skipped": "Records of experiments that are not configured.",
    "worker_dead_letters": "Records that this worker sent to the dead-letter topic.",
}
_GAUGES = {
    "pending": "Events that wait for a reward or their turn.",
    "horizon": "The planned number of events.",
    "report_age_seconds": "Time since the report last changed.",
    "warnings": "Arms, or experiments, with this warning.",
    "pulls": "Times that the arm was pulled.",
    "estimate": "The estimated mean reward.",
    "interval": "An end of the interim, final or anytime interval.",
    "contrast_estimate": "The estimated difference from the baseline.",
    "contrast_interval": "An end of the interim, final or anytime interval of the difference.",
    "worker_partitions": "State partitions that this worker owns.",
    "lag": "Input records that this worker has yet to take.",
    "estimates_lag": "Records on the estimates topic that this server has yet to read.",
    "ready": "1 while the numbers are being kept up to date.",
}


def render(board: Board) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_BoardCollector(board))
    return generate_latest(registry)


class _BoardCollector(Collector):
    def __init__(self, board: Board) -> None:
        self._board = board

    def collect(self) -> Iterator[Metric]:
        families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
        for name, labels, value in self._samples():
            if name not in families:
                kind = CounterMetricFamily if name in _COUNTERS else GaugeMetricFamily
                text = _COUNTERS.get(name) or _GAUGES[name]
                families[name] = kind(f"streaming_ci_{name}", text, labels=list(labels))
            if value is not None:
                families[name].add_metric(list(labels.values()), value)
        yield from families.values()

    def _samples(self) -> Iterator[tuple[str, dict[str, str], float | None]]:
        yield "ready", {}, float(self._board.health().ready)
        for name, value in self._board.worker_metrics().items():
            yield name, {}, value
        for entry in self._board.entries():
            report = entry.report
            named = {"experiment": report.experiment}
            totals = {"events": report.step, "horizon": report.horizon, **asdict(report.counts)}
            for name, total in (totals | {"report_age_seconds": entry.age}).items():
                yield name, named, total
            codes = [each.code for each in report.warnings]
            for code in dict.fromkeys(codes):
                yield "warnings", named | {"code": code}, codes.count(code)
            rows: list[ArmRow | ContrastRow] = [*report.arms, *report.contrasts]
            for row in rows:
                labels, prefix = named | {"arm": row.arm}, ""
                if isinstance(row, ContrastRow):
                    labels["baseline"], prefix = row.baseline, "contrast_"
                else:
                    yield "pulls", labels, row.pulls
                yield f"{prefix}estimate", labels, row.estimate
                for which, field in ((report.status, ""), ("anytime", "anytime_")):
                    for end in ("lower", "upper"):
                        bound = getattr(row, field + end)
                        yield f"{prefix}interval", labels | {"kind": which, "end": end}, bound
